from derive import *  # noqa: F403
from numeric import *  # noqa: F403

from . import plots as plots
from . import report as report
