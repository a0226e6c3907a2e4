import pytest
import torch


class FromFunction:
    """A differentiable `strategy(t, x)`, as the adjoint sweep takes it."""

    def __init__(self, strategy):
        self.strategy = strategy

    def __call__(self, t, x):
        return self.strategy(t, x)

    def linearize(self, t, x):
        action, pullback = torch.func.vjp(lambda x: self.strategy(t, x), x)
        return action, lambda to_inputs, to_weights: pullback(to_inputs)[0]


@pytest.fixture
def as_feedback():
    return FromFunction
