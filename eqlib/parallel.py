"""Work in other processes, or on a Dask cluster."""

from eqlib.workers.pool import Call, Lost, Where, Workers, connect

__all__ = ["Call", "Lost", "Where", "Workers", "connect"]
