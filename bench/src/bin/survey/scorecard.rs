//! The scorecard's loads: pwqr's time, divided by the best fixed pool's.

use crate::geometric_mean;
use pwqr_bench::scorecard::{BackEnd, FAMILIES, Family, Load, Outcome, best_time, run};
use rayon::prelude::*;
use std::ops::Range;

struct Score {
    seed: u32,
    ratio: f64,
    /// The mean callers for each slot.
    crowd: f64,
    outcome: Outcome,
}

fn score(family: Family, seed: u32) -> Score {
    let load = Load::draw(family, seed);
    let outcome = run(&load, |_, _, _| {});
    Score {
        seed,
        ratio: outcome.time / best_time(&load),
        crowd: outcome.callers / load.slots,
        outcome,
    }
}

pub fn print(seeds: Range<u32>) {
    println!("| family | mean | worst | its seed | most callers | callers a slot | % refused |");
    println!("|---|---|---|---|---|---|---|");
    let mut ratios = Vec::new();
    for (number, family) in FAMILIES.into_iter().enumerate() {
        let scores = Vec::from_par_iter(seeds.clone().into_par_iter().map(|it| score(family, it)));
        let Some(worst) = scores.iter().max_by(|a, b| a.ratio.total_cmp(&b.ratio)) else { return };
        let mean = |figure: fn(&Score) -> f64| geometric_mean(scores.iter().map(figure));
        let refused = scores.iter().map(|it| it.outcome.refused).sum::<f64>() / scores.len() as f64;
        println!(
            "| {:31} | {:5.2} | {:6.2} | {:4} | {:3.0} | {:4.1} | {:2.0} |",
            format!("{number:2} {family}"),
            mean(|it| it.ratio),
            worst.ratio,
            worst.seed,
            mean(|it| it.outcome.peak as f64),
            mean(|it| it.crowd),
            100.0 * refused,
        );
        // A refusal is quick, so there a short time is no success.
        if family.back_end != BackEnd::Refuses {
            ratios.extend(scores.iter().map(|it| it.ratio));
        }
    }
    let over = |bound: f64| ratios.iter().filter(|&&ratio| ratio > bound).count();
    let (mean, loads) = (geometric_mean(ratios.iter().copied()), ratios.len());
    println!(
        "\nMean {mean:.2}. Of {loads} loads, {} are over 1.5 and {} over 5.",
        over(1.5),
        over(5.0)
    );
}

/// Prints a line whenever a limit has moved by a quarter, or has another reason.
pub fn trace(family: Family, seed: u32) {
    let (load, mut shown) = (Load::draw(family, seed), Vec::new());
    println!("{load:?}");
    let outcome = run(&load, |now, sample, decision| {
        let reasons = decision.limit_reasons[1..].iter().map(|it| format!("{it:?}"));
        let reasons = reasons.map(|it| it.split('(').next().unwrap_or_default().to_owned());
        let limits = decision.limits[1..].iter().map(|limit| limit.unwrap_or(0));
        let state = Vec::from_iter(limits.zip(reasons));
        let is_like = |(new, old): (&(usize, _), &(usize, _))| {
            4 * new.0.abs_diff(old.0) <= old.0 && new.1 == old.1
        };
        if shown.is_empty() || !state.iter().zip(&shown).all(is_like) {
            print!("{now:7.3}");
            for (kind, (limit, reason)) in sample.kinds[1..].iter().zip(&state) {
                print!(" | {}/{limit} +{} {reason}", kind.in_flight, kind.queued);
            }
            println!();
            shown = state;
        }
    });
    println!("{outcome:?}, against a time of {}", best_time(&load));
}
