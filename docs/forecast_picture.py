"""Draw the picture of forecasts.md, by running that page."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
exec("".join(re.findall(r"```python\n(.*?)```", (HERE / "forecasts.md").read_text(), re.DOTALL)))
plt.savefig(HERE / "images" / "forecast.png", dpi=100)
