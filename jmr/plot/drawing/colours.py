"""Values as colours."""

import numpy as np
from jaxtyping import Real, UInt8

LEVELS = 256
_STOPS = {
    "viridis": "440154 471669 472a79 433c84 3c4d8a 355d8c 2e6c8e 287a8e 23898d 1e978a 20a585 "
    "2eb27c 45bf6f 64cb5d 88d547 afdc2e d7e219 fde724",
    "magma": "000003 09071f 1a1041 301065 4a1079 61187f 792281 912a80 a9327c c23a75 d9466a "
    "ec585f f7715b fc8e63 feaa74 fec689 fde1a3 fbfcbf",
    "cividis": "00224d 002c67 16366f 2e416c 3f4b6b 4e566c 5b606e 686b71 757575 838078 918c77 "
    "a09775 afa370 beb06a cebc62 dfca56 efd846 fde737",
    "coolwarm": "3a4cc0 4c66d6 5f7ee7 7395f4 87aafc 9cbcfe b0cbfb c3d5f2 d5dbe5 e4d8d1 efcdbb "
    "f6bda4 f6aa8c f29375 e9795e db5c4a c93b37 b30326",
    "turbo": "30123b 36215f 3b2f7f 3f3d9c 424bb5 4458cb 4666dd 4673eb 467ff6 448cfd 3f98fe "
    "38a5fb 2fb1f3 26bde9 1ec9dc 19d3cf 17dcc2 1ae4b6 22eba9 2ff09a 3ff58a 51f979 "
    "65fc68 78fe59 8bfe4b 9bfd40 a9fb39 b6f735 c3f133 cfea34 dae236 e5d838 edcf39 "
    "f4c43a f9ba38 fcae34 fea12f fd9229 fb8323 f8741c f46516 ee5810 e84b0c e04008 "
    "d73606 ce2d04 c32402 b61c01 a91501 9a0e01 8b0901 7a0402",
    "hsv": "ff0000 ff1d00 ff3b00 ff5800 ff7600 ff9300 ffb100 ffce00 ffec00 f4ff00 d6ff00 "
    "b9ff00 9bff00 7eff00 60ff00 43ff00 25ff00 07ff00 00ff15 00ff33 00ff50 00ff6e "
    "00ff8b 00ffa9 00ffc6 00ffe4 00fcff 00deff 00c1ff 00a3ff 0086ff 0068ff 004bff "
    "002dff 000fff 0d00ff 2b00ff 4800ff 6600ff 8300ff a100ff be00ff dc00ff f700fd "
    "ff00e6 ff00c9 ff00ab ff008e ff0070 ff0052 ff0035 ff0017",
    "gray": "000000 ffffff",
}
"""Evenly spaced colours of matplotlib's maps of these names."""


def palette(name: str) -> UInt8[np.ndarray, "level 3"]:
    stops = np.frombuffer(bytes.fromhex(_STOPS[name]), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(stops) - 1, LEVELS)
    channels = [np.interp(places, np.arange(len(stops)), channel) for channel in stops.T]
    return np.rint(np.transpose(channels)).astype(np.uint8)


def levels(values: Real[np.ndarray, "*shape"], limits: tuple[float, float]) -> np.ndarray:
    """Places in a palette. NaN takes the first."""
    low, high = limits
    shares = np.nan_to_num(np.clip((values - low) / ((high - low) or 1), 0, 1))
    return np.rint((LEVELS - 1) * shares).astype(np.uint8)
