"""gaiastate report."""

from gaiastate.cli.options import Fitted, Run


def report(run: Run, model: Fitted = None) -> None:
    """Write one HTML page with the verdict, the gaps, the efficiency, the attitude and the diagnostics."""
    from gaiastate.diagnostics.report import report

    print(f"Report: {report(run, model)}")
