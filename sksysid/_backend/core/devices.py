"""The devices that a fit runs on. They all hold the data, and share out its rows."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_HOST_BYTES = (
    2**27
)  # of data to hold at once, where the device has no memory of its own


@jax.tree_util.register_static
@dataclass(frozen=True)
class Devices:
    members: tuple[Any, ...]

    @classmethod
    def in_use(cls) -> Self:
        """Return the one that ``jax.default_device`` names, or else all of a kind."""
        chosen = jax.default_device.value
        if chosen is None or isinstance(chosen, str):
            return cls(tuple(jax.local_devices(backend=chosen)))
        return cls((chosen,))

    @property
    def room(self) -> int:
        """Return the bytes of data that may stay there."""
        limit = (self.members[0].memory_stats() or {}).get("bytes_limit")
        return limit // 4 if limit else _HOST_BYTES

    def put(self, tree: Any) -> Any:
        return jax.device_put(tree, self._sharding(), may_alias=False)

    def split(self, tree: Any) -> Any:
        """In compiled code, give each device a part of every array's first axis."""
        if len(self.members) == 1:
            return tree
        return jax.lax.with_sharding_constraint(tree, self._sharding("rows"))

    def _sharding(self, *axes: str) -> Any:
        if len(self.members) == 1:
            return self.members[0]
        return NamedSharding(Mesh(np.array(self.members), "rows"), PartitionSpec(*axes))
