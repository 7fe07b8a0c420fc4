"""Pictures of a model. They need the `plot` extra."""

from jaxdeim.plot.charts import amplification, error_curve, readings, sensors
from jaxdeim.plot.comparison import summary

__all__ = ["amplification", "error_curve", "readings", "sensors", "summary"]
