#!/usr/bin/env python3
"""Measures `fit` and `plan` on large traces, and fails if a limit is passed.

    cargo build --release -p pushpace-cli
    python3 cli/benches/trace_limits.py target/release/pushpace
"""

import argparse
import math
import os
import random
import subprocess
import sys
import tempfile
import time

MILLION = 1_000_000
SECONDS_FOR_A_MILLION = {"fit": 3, "plan": 30}
COST_OF_TEN_MILLION = 12
MOST_MEGABYTES = 1000
FLAGS = {"fit": [], "plan": ["--target", "250ms", "--growth", "30%"]}


def items(count):
    """1,000 a second, swinging by 30% over five minutes, with log-normal service of 20 ms."""
    draw, now = random.Random(1), 0.0
    for _ in range(count):
        now += draw.expovariate(1000 * (1 + 0.3 * math.sin(now * math.tau / 300)))
        yield now, 0.02 * draw.lognormvariate(-0.32, 0.8)


def clean_row(arrival, service):
    return f"{arrival:.6f},{service:.6f}\n"


def json_row(arrival, service):
    seconds, micros = divmod(round(arrival * MILLION), MILLION)
    stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(1_700_000_000 + seconds))
    return f'{{"timestamp":"{stamp}.{micros:06}Z","path":"/orders","duration_ms":{service * 1e3:.3f}}}\n'


def write(path, count):
    header, row = ("arrival_s,service_s\n", clean_row) if path.endswith(".csv") else ("", json_row)
    with open(path, "w") as file:
        file.write(header)
        file.writelines(row(*item) for item in items(count))


def measure(command):
    """Wall seconds, CPU seconds and peak megabytes."""
    start = time.monotonic()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"{' '.join(command)} failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.monotonic() - start, usage.ru_utime + usage.ru_stime, peak_bytes / MILLION


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("binary", help="a release build of pushpace")
    binary = parser.parse_args().binary
    all_met, cpu_for_a_million = True, {}
    print(f"{'command':8}{'rows':>12}  {'format':6}{'wall s':>8}{'limit':>7}{'CPU s':>8}{'ratio':>7}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for rows, form in [(MILLION, "csv"), (MILLION, "jsonl"), (10 * MILLION, "csv")]:
            path = os.path.join(folder, f"trace.{form}")
            write(path, rows)
            for command, flags in FLAGS.items():
                wall, cpu, peak = measure([binary, command, path, *flags])
                limit = SECONDS_FOR_A_MILLION[command] * (1 if rows == MILLION else COST_OF_TEN_MILLION)
                is_met = wall < limit and peak < MOST_MEGABYTES
                all_met &= is_met
                ratio = cpu / cpu_for_a_million.setdefault(command, cpu)
                figures = f"{wall:8.2f}{limit:7}{cpu:8.2f}{ratio:7.1f}{peak:9.0f}"
                print(f"{command:8}{rows:12,}  {form:6}{figures}{'' if is_met else '  OVER'}", flush=True)
    sys.exit(0 if all_met else 1)


if __name__ == "__main__":
    main()
