"""Whole-command time and peak memory, with nothing compiled beforehand.

    python jobs/benchmark.py [--data FOLDER] [NAME ...]

FOLDER holds the data sets that are not shipped. Cases whose file is missing are left out.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

JOBS = Path(__file__).parent
COMMAND = str(Path(sys.executable).with_name("distsens"))
HOUSEHOLDS = "spend ~ price + promotion + income + (1 + price + promotion | household)"


def measure(arguments: list[object], scratch: Path) -> tuple[float, float]:
    """Seconds, and the peak resident gigabytes of the largest process."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": tempfile.mkdtemp(dir=scratch)}
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([COMMAND, *map(str, arguments)], env=environment, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, *(member.memory_info().rss for member in [process, *process.children(recursive=True)]))
        time.sleep(0.01 if time.perf_counter() - started < 1 else 0.1)
    if process.returncode:
        sys.exit(f"distsens {arguments} exited with {process.returncode}")
    return time.perf_counter() - started, peak / 1e9


def simulated(model: str, units: int, scratch: Path) -> Path:
    path = scratch / f"{model}-{units}.csv"
    if not path.exists():
        measure(["simulate", model, "--units", units, "--out", path], scratch)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("names", nargs="*", help="run only the cases whose names contain one of these")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        defaults = scratch / "cheese.toml"
        defaults.write_text((JOBS / "cheese.toml").read_text().partition("[sensitivity]")[0])
        long = scratch / "long.toml"
        long.write_text(f'[model]\nformula = "{HOUSEHOLDS}"\n[sampler]\ndraws = 12_000')
        # Each case: the job file or formula, the data file or (simulator, units), and the workers.
        cases: dict[str, tuple[Path | str, str | tuple[str, int], int]] = {
            "cheese": (defaults, "cheese.csv", 0),
            "cheese, all four sensitivities": (JOBS / "cheese.toml", "cheese.csv", 2),
            "gaussian 5,000": (HOUSEHOLDS, ("gaussian", 5000), 0),
            "gaussian 50,000": (HOUSEHOLDS, ("gaussian", 50_000), 0),
            "gaussian 50,000 on Ray": (HOUSEHOLDS, ("gaussian", 50_000), 2),
            "cheese, gamma": (JOBS / "cheese_gamma.toml", "cheese.csv", 2),
            "detailing": (JOBS / "detailing.toml", "detailing.csv", 2),
            "binary 500": (JOBS / "binary.toml", ("binary", 500), 2),
            "binary 5,000": (JOBS / "binary.toml", ("binary", 5000), 2),
            "binary 50,000": (JOBS / "binary.toml", ("binary", 50_000), 2),
            "binary 50,000 on one actor": (JOBS / "binary.toml", ("binary", 50_000), 1),
            "12,000 draws": (long, ("gaussian", 50_000), 2),
            "12,000 draws on one actor": (long, ("gaussian", 50_000), 1),
            "camera": (JOBS / "camera.toml", "camera.csv", 2),
        }
        print(f"--help: {min(measure(['--help'], scratch)[0] for _ in range(3)):.2f} s")
        first = None
        for name, (job, source, workers) in cases.items():
            if options.names and not any(part in name for part in options.names):
                continue
            data = options.data / source if isinstance(source, str) else simulated(*source, scratch)
            if not data.exists():
                print(f"{name}: left out, as {data} is missing")
                continue
            arguments = ["run", job, "--data", data] if isinstance(job, Path) else ["fit", data, job]
            seconds, gigabytes = measure([*arguments, "--workers", workers, "--out", scratch / name], scratch)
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
