"""The built-in networks, as torch modules."""

import torch
from torch import Tensor, nn

from stlrisk.sim.loop.controller import DEFAULT_IMAGE

from .state_dicts import Weights


class Standardise(nn.Module):
    """Shifts and scales inputs by statistics of the training data, which are saved with the weights."""

    mean: Tensor
    std: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))

    def fit(self, x: Tensor) -> None:
        self.mean.copy_(x.mean(dim=0))
        self.std.copy_(x.std(dim=0).clamp(min=1e-2))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


class ImitationNetwork(nn.Module):
    """Maps states to a steering angle, through 20 ReLU units."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.scale = Standardise(inputs)
        self.hidden = nn.Linear(inputs, 20)
        self.last = nn.Linear(20, 1)

    def forward(self, x: Tensor) -> Tensor:
        angle: Tensor = self.last(self.hidden(self.scale(x)).relu())
        return angle[:, 0]


class BarrierNetwork(nn.Module):
    """The barrier h(c_e, theta_e, v, d), positive where safe. Stores the model errors that it was trained for."""

    model_error: Tensor

    def __init__(self, delta_f: float = 0.0, delta_g: float = 0.0) -> None:
        super().__init__()
        self.scale = Standardise(4)
        self.first = nn.Linear(4, 32)
        self.second = nn.Linear(32, 16)
        self.last = nn.Linear(16, 1)
        self.register_buffer("model_error", torch.tensor([delta_f, delta_g]))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Compute h, (batch,), and its gradient, (batch, 4). The chain rule by hand spares a second backward pass."""
        one = torch.tanh(self.first(self.scale(x)))
        two = torch.tanh(self.second(one))
        back = ((1 - two * two) * self.last.weight) @ self.second.weight
        return self.last(two)[:, 0], ((1 - one * one) * back) @ self.first.weight / self.scale.std


class PerceptionNetwork(nn.Module):
    """Maps camera images, (batch, height, width, 3) bytes, to the cross-track error in metres."""

    def __init__(self) -> None:
        super().__init__()
        height, width = DEFAULT_IMAGE
        self.first = nn.Conv2d(3, 8, 4, 2, 1)
        self.second = nn.Conv2d(8, 16, 4, 2, 1)
        self.hidden = nn.Linear(16 * (height // 4) * (width // 4), 32)
        self.last = nn.Linear(32, 1)

    def forward(self, images: Tensor) -> Tensor:
        scaled = images.permute(0, 3, 1, 2).to(torch.float32).sub_(100).div_(64)
        maps = self.second(self.first(scaled).relu_()).relu_()
        features = maps.permute(0, 2, 3, 1).flatten(1)
        estimate: Tensor = self.last(self.hidden(features).relu())
        return estimate[:, 0]


def weights_of(network: nn.Module) -> Weights:
    return {name: tensor.numpy().copy() for name, tensor in network.state_dict().items()}
