"""Measure a folder of captures and rewrite the tables of docs/results.md.

A capture has train/, test/ and truth/ as `iron-mi synth` writes them; or photos/ and truth/model.glb; or it is real,
and has images/ and perhaps COLMAP's sparse/. Every measurement is kept in --work, so the command can be stopped and run
again; delete that folder to measure afresh. Fits run on one thread, which makes them repeatable, and --jobs at a time.
The machine should be otherwise idle. Tables that the page has no place for are only printed.
"""

from __future__ import annotations

import argparse
import json
import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from ablate import ABLATIONS
from measure import IRON_MI, derive_capture, run

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "results.md"
FIT, DRAFT, FINE, ONE_THREAD = [*IRON_MI, "fit"], ["--preset", "draft"], ["--preset", "fine"], ["--threads", "1"]
ALONE = "assets", "threads", "steps"
"""Tables of times on all cores."""
COSTS = {"relative_error": "Error:.1%", "seconds": "Seconds:.0f", "gigabytes": "GB:.1f", "megabytes": "File, MB:.0f"}
PLASTIC = {
    "chamfer": "Chamfer:.5f",
    "topology": "Euler (true):",
    "flash_psnr_object": "Flash PSNR:.1f",
    "flash_psnr": "The same, whole frame:.1f",
    "relit_psnr_object": "Relit PSNR:.1f",
    "albedo_psnr": "Albedo PSNR:.1f",
    "roughness_mae": "α error:.3f",
} | COSTS
MODEL = {
    "views": "Views placed:d",
    "tilt_degrees": "Tilt, °:.1f",
    "chamfer_seen": "Chamfer:.4f",
    "stray": "Stray:.3f",
    "normal_degrees": "Normal, °:.1f",
    "base_colour_psnr": "Colour PSNR:.1f",
    "base_colour_scale": "Scale:.2f",
    "roughness_error": "Roughness:.3f",
    "metallic_error": "Metallic:.3f",
    "model_relit_psnr": "Relit PSNR:.1f",
    "verdict": "Verdict:",
} | COSTS
TABLES = {
    "room": MODEL,
    "fine": MODEL,
    "places": MODEL,
    "real": {"holdout_psnr_object": "Held-out PSNR:.1f", "holdout_ssim_object": "SSIM:.3f"} | COSTS,
    "default": PLASTIC,
    "draft": PLASTIC,
    "ablations": PLASTIC,
    "mlp": {key: column for key, column in PLASTIC.items() if key != "megabytes"},
    "threads": COSTS,
    "assets": {
        "load_seconds": "Load, seconds:.1f",
        "tracing_cost": "Tracing cost over stock:.2f",
        "neural_psnr": "Neural PSNR:.1f",
        "baked_psnr": "Baked PSNR:.1f",
        "stock_psnr": "stock.xml PSNR:.1f",
        "stock_against_neural": "stock.xml against neural:.1f",
        "path_against_flash": "`path` against `flash`:.1f",
    },
    "steps": {"step_seconds": "Seconds a step:.3f", "compiled": "Kernels compiled:d", "gigabytes": "GB:.1f"},
}
Row = dict[str, Any]


def fitted(command: Sequence[object], source: Path, folder: Path) -> Row:
    _, seconds, gigabytes = run(*command, source, "-o", folder, "--overwrite")
    row = json.loads((folder / "metrics.json").read_text())
    megabytes = (folder / "reconstruction.safetensors").stat().st_size / 1e6
    del row["views"]
    return row | {"seconds": seconds, "gigabytes": gigabytes, "megabytes": megabytes}


def scored(command: Sequence[object], capture: Path, envmap: Path | None, folder: Path) -> Row:
    row = fitted([*command, *ONE_THREAD], capture / ("train" if (capture / "train").is_dir() else "photos"), folder)
    relit = ["--envmap", envmap] * bool(envmap)
    row |= json.loads(run(*IRON_MI, "eval", folder, "--against", capture, *relit, *ONE_THREAD)[0])
    return with_topology(row)


def with_topology(row: Row) -> Row:
    whole = row["watertight"] and row["bodies"] == 1
    faults = "" if whole else f", {row['bodies']} bodies, watertight: {row['watertight']}"
    return row | {"topology": f"{row['euler']} ({row['true_euler']}){faults}"}


def printed(script: str, *arguments: Path) -> Row:
    output = run(sys.executable, HERE / script, *arguments)[0]
    return json.loads(output[output.index('{"') :])  # Mitsuba's warnings come before it


def plan(args: argparse.Namespace) -> dict[tuple[str, str], Callable[[Path], Row]]:
    """Every measurement, by table and row."""
    jobs: dict[tuple[str, str], Callable[[Path], Row]] = {}
    for capture in sorted(args.captures.iterdir()):
        if (capture / "train").is_dir():
            jobs["default", capture.name] = partial(scored, FIT, capture, args.envmap)
            jobs["draft", capture.name] = partial(scored, FIT + DRAFT, capture, None)
        elif any((capture / "photos").glob("*.json")):
            jobs["room", capture.name] = partial(scored, FIT, capture, args.envmap)
            jobs["fine", capture.name] = partial(scored, FIT + FINE, capture, args.envmap)
        elif (capture / "photos").is_dir():
            jobs["places", capture.name] = partial(scored, FIT, capture, args.envmap)
        elif (capture / "images").is_dir():
            held_out = partial(fitted, [*FIT, *ONE_THREAD, "--holdout", 8])
            jobs["real", capture.name] = partial(held_out, capture / "images")
            if (capture / "sparse").is_dir():
                jobs["real", f"{capture.name}, cameras given"] = partial(held_out, capture)
    chosen = args.captures / args.closely
    for ablation in ABLATIONS:
        command = [sys.executable, HERE / "ablate.py", ablation, *DRAFT]
        jobs["ablations", ablation] = partial(scored, command, chosen, None)
    fewer = partial(derive_capture, chosen, args.work / "fewer", views=25)
    jobs["ablations", "25 views"] = lambda folder: scored(FIT + DRAFT, fewer(), None, folder)
    jobs["assets", chosen.name] = lambda _: printed(
        "asset_costs.py", args.work / f"default-{chosen.name}", chosen / "test"
    )
    for count in 1, 2:
        jobs["threads", f"`--threads {count}`"] = partial(fitted, [*FIT, "--threads", count], chosen / "train")
    jobs["steps", "all"] = lambda _: printed("step_time.py", chosen / "train")
    return jobs


def table(rows: dict[str, Row], known: dict[str, str]) -> str:
    columns = {key: text.split(":") for key, text in known.items() if any(key in row for row in rows.values())}
    lines = [["", *(title for title, _ in columns.values())], ["---"] * (1 + len(columns))]
    for name, row in rows.items():
        lines.append([name, *(format(row[key], style) if key in row else "" for key, (_, style) in columns.items())])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def rewrite(page: Path, title: str, rows: dict[str, Row]) -> None:
    print(text := table(rows, TABLES[title]), flush=True)
    place = rf"(<!-- {title} -->\n).*?(<!-- end -->)"
    page.write_text(re.sub(place, rf"\g<1>{text}\g<2>", page.read_text(), count=1, flags=re.S))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("captures", type=Path)
    parser.add_argument("--envmap", type=Path, help="the map that lit relit/, which also lights glTF truths")
    parser.add_argument("--closely", required=True, help="the capture with train/ for the tables of one object")
    parser.add_argument("--only", default="", help="measure only what matches this pattern, such as 'draft bob$'")
    parser.add_argument("--jobs", type=int, default=1, help="fits side by side, at most one for each core")
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    parser.add_argument("--page", type=Path, default=PAGE)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)

    jobs = plan(args)
    records = {key: args.work / (re.sub(r"\W+", "-", " ".join(key)) + ".json") for key in jobs}

    def measure(key: tuple[str, str]) -> None:
        if not (record := records[key]).exists() and re.search(args.only, " ".join(key)):
            record.write_text(json.dumps(jobs[key](record.with_suffix(""))))
            print(*key, record.read_text(), flush=True)

    for alone in False, True:
        with ThreadPoolExecutor(1 if alone else args.jobs) as pool:
            list(pool.map(measure, [key for key in jobs if (key[0] in ALONE) == alone]))

    tables: dict[str, dict[str, Row]] = {}
    for (title, name), record in records.items():
        if record.exists():
            row = json.loads(record.read_text())
            tables.setdefault(title, {}).update(row if title == "steps" else {name: row})
    for title, rows in tables.items():
        rewrite(args.page, title, rows)


if __name__ == "__main__":
    main()
