"""A plain residual CNN. It gives features alone, so eroc_lightning adds the heads.

Train it from this folder, with network.module=residual.ResidualCnn.
"""

from torch import Tensor, nn


def layer(width: int) -> nn.Module:
    convolution = nn.Conv2d(width, width, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(width), nn.SiLU())


class ResidualCnn(nn.Module):
    """Images (N, 1, H, W) to features (N, width, H / 8, W / 8)."""

    def __init__(self, width: int = 32, depth: int = 3) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.AvgPool2d(2), nn.Conv2d(1, width, 8, stride=4, padding=2))
        self.blocks = nn.ModuleList(nn.Sequential(layer(width), layer(width)) for _ in range(depth))

    def forward(self, images: Tensor) -> Tensor:
        features = self.stem(images)
        for block in self.blocks:
            features = features + block(features)
        return features
