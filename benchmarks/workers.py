"""What a second actor, checkpoints and differentiated chains do to the time of a whole command.

    python benchmarks/workers.py [--data FOLDER] [NAME ...]

FOLDER holds the data sets that are not shipped. Cases whose file is missing are left out.
"""

import argparse
import json
import tempfile
from pathlib import Path

from measuring import DISTSENS, HOUSEHOLDS, JOBS, measure, simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("names", nargs="*", help="run only the cases whose names contain one of these")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        long = scratch / "long.toml"
        long.write_text(f'[model]\nformula = "{HOUSEHOLDS}"\n[sampler]\ndraws = 12_000')
        # Each case: the job file, the data file or (simulator, units), and the workers.
        cases: dict[str, tuple[Path, str | tuple[str, int], int]] = {
            "cheese, all four sensitivities": (JOBS / "cheese.toml", "cheese.csv", 2),
            "binary 50,000 on one actor": (JOBS / "binary.toml", ("binary", 50_000), 1),
            "12,000 draws": (long, ("gaussian", 50_000), 2),
            "12,000 draws on one actor": (long, ("gaussian", 50_000), 1),
            "camera": (JOBS / "camera.toml", "camera.csv", 2),
        }
        print(f"--help: {min(measure([DISTSENS, '--help'], scratch)[0] for _ in range(3)):.2f} s")
        first = None
        for name, (job, source, workers) in cases.items():
            if options.names and not any(part in name for part in options.names):
                continue
            data = options.data / source if isinstance(source, str) else simulated(*source, scratch)
            if not data.exists():
                print(f"{name}: left out, as {data} is missing")
                continue
            arguments = ["run", job, "--data", data]
            seconds, gigabytes, _ = measure(
                [DISTSENS, *arguments, "--workers", workers, "--out", scratch / name], scratch
            )
            info = json.loads((scratch / name / "run.json").read_text())
            first = first or seconds
            threshold = info["diagnostics"].get("threshold", {})
            print(
                f"{name}: {seconds:.1f} s ({seconds / first:.1f} × the first), {gigabytes:.2f} GB, "
                f"{workers} workers, {info['method']}, {info['verdict']}, "
                f"acceptance {threshold.get('acceptance', float('nan')):.2f}, "
                f"{threshold.get('quadrature', {}).get('rule', 'no quadrature')}; "
                f"checkpoints {info['engine']['checkpoint_seconds'] / seconds:.2%}; "
                + ", ".join(f"{stage} {spent:.0f} s" for stage, spent in info["timings"].items() if spent >= 1)
                + "; on workers: "
                + ", ".join(f"{stage} {spent:.0f} s" for stage, spent in info["engine"]["seconds"].items()),
                flush=True,
            )


if __name__ == "__main__":
    main()
