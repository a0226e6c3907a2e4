import pytest
import torch

from pyg_ntm.fitting.levenberg import Targets
from pyg_ntm.fitting.tracker import Tracker
from pyg_ntm.nn.gated_net import Inputs, Shape
from pyg_ntm.runtime.distributed import ALONE


@pytest.mark.parametrize("players", [50, 900])
def test_an_exponential_is_found_where_a_quadratic_fits_poorly(players):
    source = torch.Generator().manual_seed(0)
    views = 1.5 * torch.randn(players, 4, 128, generator=source)
    rates = 0.15 * torch.randn(players, 1, 4, generator=source)
    value = (rates @ views).exp()
    value = (value - value.mean(2, keepdim=True)) / value.std(2, keepdim=True)
    no_edges = torch.zeros(2, 0, dtype=torch.long)
    inputs = Inputs(views, None, torch.zeros(players, 1), views[:, :2], no_edges, torch.zeros(0))
    ladder = [Shape(4, 0, 1, 1, degree=2), Shape(4, 0, 1, 1, degree=0, gate=0, exponential=True)]

    tracker = Tracker(ladder, 2e-7, 2, source, ALONE)
    targets = Targets(value, torch.ones_like(value), None)
    function = tracker.fit(inputs, targets, torch.ones(players, 1, 1))

    assert (function(inputs) - value).square().mean() < 1e-6
