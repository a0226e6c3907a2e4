"""Puts an answer on the autograd graph, by the adjoint that suits its game."""

from dataclasses import replace

import torch

from pyg_ntm.equilibrium.result import Equilibrium
from pyg_ntm.graphs.balls import links
from pyg_ntm.model.parameters import Parameters
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.derivatives.adjoint import BESIDE, Adjoint, Implicit
from pyg_ntm.solvers.derivatives.affine import AffineAdjoint
from pyg_ntm.solvers.derivatives.fitted import FittedAdjoint
from pyg_ntm.solvers.induction.domain import action_domain
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.ladder import is_affine
from pyg_ntm.solvers.induction.operating_point import operating_point, pilot_run
from pyg_ntm.solvers.settings import Settings


@torch.no_grad()
def attach(answer: Equilibrium, parameters: Parameters, settings: Settings) -> None:
    graph, policy = answer.game.graph, answer._policy
    assert isinstance(policy, InducedPolicy)
    if parameters.tensors:
        stepper = Stepper(answer.game, settings.steps, settings.dt)
        ties = links(graph, weighted=not graph.edge_weight.requires_grad)
        job = Job(stepper, settings, action_domain(stepper), ties, ALONE)
        # A term that vanishes at these parameters still has a derivative by them.
        moved = replace(pilot_run(job, policy, 0), stepper=parameters.beside(BESIDE))
        point = operating_point(job, policy, moved)
        point = replace(point, distribution=replace(moved, stepper=stepper))
        is_algebra = isinstance(policy, AffinePolicy) and is_affine(job, point)
        kind = AffineAdjoint if is_algebra else FittedAdjoint
        adjoint: Adjoint = kind(job, point, parameters)
        if not answer.converged:
            adjoint.doubts.add("this is the derivative of an answer that did not converge")
        with torch.enable_grad():
            answer._change = adjoint.strategy(Implicit.apply(adjoint, *parameters.tensors))
    answer._differentiable = True
