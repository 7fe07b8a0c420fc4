"""Pictures of patches, of a model, and of a tracker's estimates. They need the `plot` extra."""

from jaxdeim.plot.charts import amplification, error_curve, readings, sensors
from jaxdeim.plot.comparison import summary
from jaxdeim.plot.over_time import band
from jaxdeim.plot.tangents import patches

__all__ = ["amplification", "band", "error_curve", "patches", "readings", "sensors", "summary"]
