"""Pictures of a model, and of a tracker's estimates. They need the `plot` extra."""

from jaxdeim.plot.charts import amplification, error_curve, readings, sensors
from jaxdeim.plot.comparison import summary
from jaxdeim.plot.over_time import band

__all__ = ["amplification", "band", "error_curve", "readings", "sensors", "summary"]
