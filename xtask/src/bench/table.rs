//! Figures over rounds, and the table that sets them against their targets.

use std::{collections::HashMap, fmt};

/// One figure for each round.
#[derive(Clone, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn at(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() * percent / 100).min(sorted.len() - 1)]
    }

    pub fn median(&self) -> f64 {
        self.at(50)
    }

    pub fn less(&self, amount: f64) -> Self {
        Self(self.0.iter().map(|figure| figure - amount).collect())
    }

    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect())
    }
}

/// Series by what was measured and under whom.
#[derive(Default)]
pub struct Figures(HashMap<String, Series>);

impl Figures {
    pub fn add(&mut self, name: impl Into<String>, figure: f64) {
        self.0.entry(name.into()).or_default().0.push(figure);
    }

    /// `steady` is the same figure, with the probe's yardstick as its unit of time.
    pub fn add_with_yardstick(&mut self, name: String, figure: f64, steady: f64) {
        self.add(format!("{name} in yardsticks"), steady);
        self.add(name, figure);
    }

    pub fn of(&self, name: &str) -> &Series {
        &self.0[name]
    }

    pub fn ratios_in_yardsticks(&self, ours: &str, theirs: &str) -> Series {
        let [ours, theirs] = [ours, theirs].map(|name| self.of(&format!("{name} in yardsticks")));
        ours.over(theirs)
    }
}

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    /// A figure for information.
    None,
}

impl Target {
    /// The cells of the target and of the result, for a figure with its quartiles before and after it.
    fn judge(self, figures: [f64; 3], unit: &str) -> [String; 2] {
        let (sign, limit, met) = match self {
            Self::AtMost(limit) => ('≤', limit, figures.map(|figure| figure <= limit)),
            Self::AtLeast(limit) => ('≥', limit, figures.map(|figure| figure >= limit)),
            Self::None => return Default::default(),
        };
        let result = match met {
            [true, true, true] => "met",
            [false, false, false] => "**missed**",
            [_, true, _] => "undecided, median met",
            [_, false, _] => "undecided, median **missed**",
        };
        [format!("{sign} {limit}{unit}"), result.to_owned()]
    }
}

fn shown(figure: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().take_while(|limit| figure < **limit).count();
    format!("{figure:.decimals$}")
}

#[derive(Default)]
pub struct Table(Vec<[String; 6]>);

impl Table {
    fn add(&mut self, row: [String; 6]) {
        eprintln!("{}", row.join("  |  "));
        self.0.push(row);
    }

    pub fn ratio(
        &mut self,
        work: &str,
        unit: &str,
        ours: &Series,
        (whose, theirs): (&str, &Series),
        target: Target,
    ) {
        self.with_ratios(work, unit, ours, (whose, theirs), &ours.over(theirs), target);
    }

    /// For ratios that were taken of a steadier figure than the one that is shown.
    pub fn with_ratios(
        &mut self,
        work: &str,
        unit: &str,
        ours: &Series,
        (whose, theirs): (&str, &Series),
        ratios: &Series,
        target: Target,
    ) {
        let [target, result] = target.judge([25, 50, 75].map(|percent| ratios.at(percent)), "×");
        let spread = format!("{:.2}× ({:.2}–{:.2})", ratios.median(), ratios.at(25), ratios.at(75));
        let ours = format!("{} {unit}", shown(ours.median()));
        let theirs = format!("{whose}: {}", shown(theirs.median()));
        self.add([work.to_owned(), ours, theirs, spread, target, result]);
    }

    pub fn figure(&mut self, work: &str, unit: &str, figure: f64, target: Target) {
        let [target, result] = target.judge([figure; 3], &format!(" {unit}"));
        self.add([
            work.to_owned(),
            format!("{} {unit}", shown(figure)),
            String::new(),
            String::new(),
            target,
            result,
        ]);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "| Work | fanward | Against | Ratio (quartiles) | Target | |\n{}|",
            "| --- ".repeat(6)
        )?;
        self.0.iter().try_for_each(|row| write!(out, "\n| {} |", row.join(" | ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_round_by_round_and_a_miss_is_shown() {
        let ours = Series(vec![2.0, 30.0, 4.0]);
        let theirs = Series(vec![1.0, 10.0, 4.0]);
        let mut table = Table::default();
        table.ratio("work", "µs", &ours, ("none", &theirs), Target::AtMost(1.5));
        table.ratio("work", "µs", &ours, ("none", &theirs), Target::AtMost(0.5));
        table.figure("size", "MB", 20.0, Target::AtMost(25.0));
        let rows: Vec<_> = table.to_string().lines().skip(2).map(str::to_owned).collect();
        assert_eq!(
            rows,
            [
                "| work | 4.00 µs | none: 4.00 | 2.00× (1.00–3.00) | ≤ 1.5× | undecided, median **missed** |",
                "| work | 4.00 µs | none: 4.00 | 2.00× (1.00–3.00) | ≤ 0.5× | **missed** |",
                "| size | 20.0 MB |  |  | ≤ 25 MB | met |"
            ]
        );
    }
}
