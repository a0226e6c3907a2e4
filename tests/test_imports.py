"""The layers in pyproject.toml order the folders. This holds the files within them too."""

import grimp
import networkx as nx


def test_no_files_import_each_other_in_a_circle():
    package = grimp.build_graph("pyg_ntm", cache_dir=None)  # with imports for types alone
    imports = nx.DiGraph(
        {module: package.find_modules_directly_imported_by(module) for module in package.modules}
    )
    assert imports.has_edge("pyg_ntm.model.solution", "pyg_ntm.model.game")
    assert [part for part in nx.strongly_connected_components(imports) if len(part) > 1] == []
