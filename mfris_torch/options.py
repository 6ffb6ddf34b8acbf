"""Names that the command line offers. Importing them loads no torch."""

NON_ROBUST = "non-robust"
FIGURES = (
    *("convergence", "snr", "active", "power", "total-power", "elements", "position", "kappa2"),
    "design",
)
BENCH_PARTS = (
    *(
        "ao",
        "compiling",
        "range",
        "problems",
        "outage",
        "ablation",
        "effort",
        "hardware",
        "passive",
        "robust",
    ),
    *("robust-ao", "single", "scaling", "memory", "operations", "device"),
)
DEVICES = ("auto", "cpu", "cuda")
