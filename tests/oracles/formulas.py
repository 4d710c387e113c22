"""Draws formulas from a grammar, and records the space that R's design spans for each.

    python -m tests.oracles.formulas

Needs R with jsonlite. Two designs span one space if they have the same rows and rank, and leave
the same residuals of arbitrary vectors.
"""

import json
import random
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.data import real

HERE = Path(__file__).parent
COUNT = 500
# <name> stands for one of that rule's alternatives, which are set apart by semicolons.
GRAMMAR = {
    "full": "education; experience; age; dose",
    "column": "<full>; <full>; tenure",
    "text": "sector; occupation; ethnicity; plan",
    "number": """<column>; <column>; log(<column> + 1); sqrt(<column>); log(<column> + 2, base = 3);
        abs(<column> - 12); round(<column> / 7, 1); round(<column> * 0.35, digits = 1);
        signif(<column> * 1.37, 2); floor(<column> / 3); ceiling(<column> / 4); trunc(2 - dose);
        pmin(<column>, 14); pmax(<column>, <column>); pmax(tenure, 3, na.rm = TRUE);
        ifelse(<test>, <column>, 0); ifelse(<test>, 1, NA);
        ifelse(test = <test>, no = 2, yes = age);
        as.numeric(<test>); as.integer(<column> / 3); exp(<test>); as.numeric(hired);
        as.numeric(hired - as.Date('2001-03-01')); as.numeric(factor(<text>));
        as.numeric(difftime(hired, as.Date('2000-01-01'), units = 'weeks'));
        as.numeric(format(hired, '%Y')); nchar(occupation); findInterval(<column>, <knots>);
        plogis(<column> / 10); pnorm(dose); asinh(<column>); rank(<full>); cumsum(dose);
        ave(<full>, sector); ave(<full>, sector, gender, FUN = max);
        I(<sum>); I(<sum>); I(<sum>)""",
    "sum": """<column> * <column>; <column>^2 / 10; -<column>^2; <column> %% 3; <column> %/% 4;
        2 * <column> %% 5; (<column> - <statistic>)^2; <column> / <statistic>; (<test>) * <column>;
        abs(<column> - <statistic>); 1 / (1 + <column>); 2^dose""",
    "statistic": """mean(<full>); mean(tenure, na.rm = TRUE); median(<full>); sd(<full>);
        max(<full>); quantile(<full>, 0.6); mean(<full>, trim = 0.1); IQR(<full>); mad(age);
        sum(<full>) / length(age); weighted.mean(<full>, age)""",
    "test": """<column> > 10; <column> <= <statistic>; <text> == 'other'; gender != 'male';
        <column> > 9 & gender == 'male'; <column> < 11 | <column> > 30; !<column> >= 12;
        <column> %in% <set>; !(<text> %in% c('other', 'sales')); is.na(tenure); dose == 0.3;
        xor(age > 35, union == 'yes'); hired > as.Date('2003-06-15'); grepl('an', <text>);
        education == '12'; startsWith(occupation, 's')""",
    "set": """c(8, 12, 16); (1:8 * 2); 10:14; seq(2, 40, by = 2); (c(4, 6) + 8); c('12', '14');
        seq(from = 10, to = 20, length.out = 6); (seq_len(5)^2); c(NA, 12); rep(c(12, 13), 2)""",
    "knots": "c(9, 13); c(4.5, 6) * 2; seq(9, 15, length.out = 3); 3:4 * 3 + 0.5",
    "factor": """<text>; <text>; gender; factor(<text>); as.factor(education); I(<test>); I(<test>);
        factor(<test>, labels = c('no', 'yes')); relevel(factor(<text>), ref = 'other');
        relevel(factor(sector), ref = 2); factor(education, levels = 10:16);
        factor(education, levels = c('12', '16', '18')); factor(sector, labels = c('a', 'b', 'a'));
        factor(plan, exclude = NULL); addNA(plan); ordered(sector); cut(<full>, 3);
        cut(<column>, c(-Inf, 2, 12, Inf)); cut(age, 4, labels = FALSE); cut(age, 2:13 * 5);
        cut(age, quantile(age), include.lowest = TRUE); cut(age, quantile(age, 0:3 / 3));
        cut(experience, breaks = seq(0, 60, 15), right = FALSE); interaction(gender, <text>);
        ifelse(<test>, 'a', 'b'); ifelse(age > 50, NA, <text>); paste(gender, plan);
        substr(occupation, 1, 1); toupper(<text>); as.character(education); format(hired, '%m');
        factor(round(dose)); as.logical(education %% 2)""",
    "basis": """poly(<full>, 2); poly(<full>, degree = 3); poly(<column>, 2, raw = TRUE);
        poly(age, dose, degree = 2); stats::poly(<full>, 2); ns(<column>, df = 3); bs(age, 5);
        splines::ns(<column>, 4); bs(experience, knots = <knots>); ns(education, knots = <knots>);
        ns(age, knots = quantile(age, 1:3 / 4)); bs(<column>, df = 4, degree = 2); scale(<column>);
        ns(age, knots = 35, Boundary.knots = c(25, 55)); cbind(age, dose^2);
        bs(age, knots = 40, Boundary.knots = range(age)); scale(<full>, center = FALSE)""",
    "term": """<number>; <number>; <factor>; <factor>; <basis>; <factor> * <number>;
        gender * <basis>; union / <number>; <number> * <number>;
        (<number> + <number> + married)^2""",
    "formula": """<term>; <term> + <number>; <term> + <factor>; <term> + <basis>;
        0 + <factor> + <number>; <number> + <number> - 1; <factor>:<number>; <factor>:married""",
}
# Where R and formulaq differ, as docs/formulas.md says.
DIFFERENT = ["wage ~ age:dose + age:sector", "wage ~ age + (dose - 1)"]


def frame():
    """The 1985 Current Population Survey, with dates, fractions and gaps added."""
    data, row = real("CPS1985"), np.arange(534)
    return data.assign(
        dose=(row * 7 % 31 + 1) / 10,
        tenure=(data.experience // 2 + row % 5).mask(row % 11 == 0),
        plan=data.region.mask(row % 13 == 0),
        hired=pd.Series(pd.to_datetime(11_000 + row * 37 % 2500, unit="D")).mask(row % 17 == 0),
    )


def probes(n_rows):
    return np.sin(np.arange(1.0, n_rows + 1)[:, None] ** 2 * [1, 2, 3])


def drawn(rule, stream):
    text = " ".join(stream.choice(GRAMMAR[rule].split(";")).split())
    return re.sub(r"<(\w+)>", lambda found: drawn(found[1], stream), text)


def main():
    stream = random.Random(0)
    formulas = list(dict.fromkeys(f"wage ~ {drawn('formula', stream)}" for _ in range(COUNT)))
    with tempfile.TemporaryDirectory() as folder:
        frame().to_csv(f"{folder}/data.csv", index=False)
        Path(folder, "formulas.txt").write_text("\n".join(formulas + DIFFERENT) + "\n")
        subprocess.run(["Rscript", HERE / "formulas.R", folder], check=True)
        spaces = json.loads(Path(folder, "spaces.json").read_text())
    lines = ",\n".join(map(json.dumps, spaces))
    (HERE / "formulas.json").write_text(f"[\n{lines}\n]\n")


if __name__ == "__main__":
    main()
