"""The panels of a report that show the port mapping, and what the received signal says about it."""

from collections.abc import Iterator

from ota.analysis.mapping import profile_of
from ota.analysis.port_check import check_ports
from ota.analysis.precoder_choice import best_precoder
from ota.plan.resolve.adaptive import chooses_precoder
from ota.report.mapping_figure import mapping_figure
from ota.report.pages import Notice, Panel, Table
from ota.report.style import embed, plot_style
from ota.results.run import Run


def port_panels(run: Run, has_channel: bool) -> Iterator[Panel]:
    with plot_style():
        image = embed(mapping_figure(run.plan, profile_of(run))) if run.plan.layers else ""
    findings = check_ports(run) if has_channel else []
    yield Panel(
        "Port mapping",
        "Where each layer was meant to go"
        + " in a grant of the highest rank" * any(map(chooses_precoder, run.experiment.ue))
        + " before the beams were learnt" * run.experiment.learns_beams
        + ", and a check of that from the received signal." * bool(findings),
        notices=[Notice(finding.kind, finding.text) for finding in findings],
        image=image,
        wide=True,
    )
    rankings = best_precoder(run, every_codebook=False) if has_channel else []
    if not rankings:
        return
    if len(rankings) == 1:
        rows = [(ranking, choice) for ranking in rankings for choice in ranking.by_rank]
    else:
        rows = [(ranking, ranking.best) for ranking in rankings]
    top = rankings[0]
    yield Panel(
        "Best rank and TPMI",
        "Predicted from the channel estimates for an MMSE receiver, with each UE alone at this run's power.",
        notices=[Notice("good", f"Rank {top.best.rank} with TPMI {top.best.tpmi} carries most.")]
        * (len(rankings) == 1),
        table=Table(
            ("Codebook", "UE", "Rank", "TPMI", "Bits per RE", "Lowest SINR dB"),
            [
                (
                    ranking.codebook,
                    ranking.ue,
                    c.rank,
                    c.tpmi,
                    f"{c.bits_per_element:.1f}",
                    f"{c.lowest_sinr_db:.1f}",
                )
                for ranking, c in rows
            ],
            text_columns=1,
        ),
    )
