"""What some seeds have shown together."""

from collections import Counter, defaultdict

from random_models.crossed.features import REFUSED, all_pairs, pairs_of, refusal

ENDINGS = ["agrees", "ran", "refused", "unconverged", "wrong", "crash"]


def unshown_pairs(reports):
    """The pairs that no model has shown to work, or to be refused."""
    shown = set()
    for report in reports:
        ending = report.endings["fit"][0]
        if ending == "ran":
            shown |= pairs_of(report.features)
        elif ending == "refused" and refusal(report.features):
            shown |= pairs_of(report.features) & REFUSED.keys()
    return sorted(sorted(pair) for pair in all_pairs() - shown)


def by_operation(reports):
    """How often each operation ended in each way."""
    found = defaultdict(Counter)
    for report in reports:
        for name, (ending, _) in report.endings.items():
            found[name][ending] += 1
    return dict(sorted(found.items()))


def table(reports):
    counts = by_operation(reports)
    counts["all"] = sum(counts.values(), Counter())
    lines = [f"{'Operation':34}" + "".join(f"{ending:>12}" for ending in ENDINGS)]
    for name, row in counts.items():
        lines.append(f"{name:34}" + "".join(f"{row[ending] or '':>12}" for ending in ENDINGS))
    return "\n".join(lines)
