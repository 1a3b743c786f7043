"""The choices for a figure of error rates. The command reads them without Matplotlib."""

RATES = {"ber": "Bit error rate", "fer": "Frame error rate"}
LEVELS = {"ebn0": "Eb/N0", "esn0": "Es/N0"}
AXES = {"ebn0": "$E_b/N_0$ (dB)", "esn0": "$E_s/N_0$ (dB)"}
STYLES = ("screen", "paper")
THEORY = ("uncoded", "matched", "union", "limit")
FORMATS = ("png", "pdf", "svg", "eps", "tex", "mat")
MIN_FAILED = 20  # frames, for a point on a line
FAINT_KEY, BOUND_KEY = "Too few failed frames", "No errors: upper bound"
ESTIMATE_KEY, UNTRUSTED_KEY = "Estimated, not counted", "Estimate not to be trusted"
