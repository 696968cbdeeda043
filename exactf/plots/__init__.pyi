from .cell_counts import counts as counts
from .component_intervals import components as components
from .draw_spread import draws as draws
from .gauge_charts import gauge as gauge
from .hasse_diagram import hasse as hasse
from .power_curves import power as power
from .residual_checks import residuals as residuals
from .variability_chart import variability as variability
