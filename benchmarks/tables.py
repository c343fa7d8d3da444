"""The tables of docs/performance.md to which several benchmarks add rows, through scripts/into-manual."""

WHOLE_RUNS = "| What | Result | Target |\n|---|---|---|"
BESIDE_SIONNA = "| Work | ota | Sionna | Times as fast (target) |\n|---|--:|--:|--:|"
