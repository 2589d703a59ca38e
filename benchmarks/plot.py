"""Draw how times scale with N, from the results of `make bench`.

Usage: python -m benchmarks.plot RESULTS.json PICTURE.png
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

PANELS = {
    "apply": {
        "test_apply_warped": "nsform",
        "test_apply_cauchy_toeplitz": "nsform, Toeplitz",
        "test_apply_warped_peer": None,
    },
    "build": {"test_build_warped": "nsform", "test_build_warped_peer": None},
    "build and factor": {"test_build_and_factor": "nsform", "test_build_and_factor_peer": None},
    "solve": {"test_solve": "nsform", "test_solve_peer": None},
}
PEERS = {"hmat": "hmat-oss", "hmat32": "hmat-oss, single", "pyfmmlib": "pyfmmlib", "dense": "dense"}
COLOURS = {name: f"C{k}" for k, name in enumerate(["nsform", *PEERS.values(), "nsform, Toeplitz"])}


def main(results: Path, picture: Path) -> None:
    rows = json.loads(results.read_text())["benchmarks"]
    figure, handles = Figure(figsize=(11, 3.6), layout="constrained"), {}
    for axes, (title, tests) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        curves, yardstick = defaultdict(dict), defaultdict(list)
        for row in rows:
            if (test := row["name"].split("[")[0]) in tests:
                n, figures = row["params"]["n"], row["extra_info"]
                curves[tests[test] or PEERS[row["params"]["name"]]][n] = figures["ms"]
                yardstick[n].append(figures["ms"] / figures["ffts"])
        for name, times in curves.items():
            (handles[name],) = axes.loglog(*zip(*sorted(times.items()), strict=True), "o-", color=COLOURS[name])
        sizes = sorted(yardstick)
        (handles["one FFT"],) = axes.loglog(sizes, [min(yardstick[n]) for n in sizes], "k--")
        axes.set_xscale("log", base=2)
        axes.set(title=title, xlabel="N", ylabel="ms" if title == "apply" else "", xticks=sizes)
        axes.grid(alpha=0.3)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=len(handles), frameon=False)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
