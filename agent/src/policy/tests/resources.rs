//! Jobs that hold memory.

use super::model::{ALL, LATE, Load, ONE};
use crate::policy::Usage;

const MB: u64 = 1 << 20;

fn of_1000_mb(megabytes: usize) -> Usage {
    Usage { used: megabytes as u64 * MB, limit: 1000 * MB }
}

#[test]
fn jobs_fill_most_of_the_memory_and_no_more_however_late_they_take_it() {
    let memories: [fn(usize, &[usize]) -> Usage; 3] = [
        |_, ages| of_1000_mb(200 + 10 * ages.len()),
        |_, ages| of_1000_mb(200 + 10 * ages.iter().filter(|&&age| age >= 5).count()),
        |ms, ages| of_1000_mb(200 + if ms < 3000 { 0 } else { 10 * ages.len() }),
    ];
    let arrivals = |ms, _| if ms < 3000 { usize::from(ms % 10 == 0) } else { 5 };
    for memory in memories {
        let history = Load { memory: Some(memory), arrivals, ..ONE }.run(|_| 0.1);
        let (most, usual) = (history.most(ALL), history.median(LATE));
        assert!(most <= 80 && usual >= 64, "{most}, {usual}");
    }
}

#[test]
fn they_make_room_for_what_else_the_process_takes_but_never_stop() {
    let memory = |ms: usize, ages: &[usize]| of_1000_mb((ms / 10).min(975) + 10 * ages.len());
    let history = Load { memory: Some(memory), ..ONE }.run(|_| 1.0);
    assert!((1..9).all(|second| history.most(1000 * second..12_000) <= 100 - 10 * second));
    assert_eq!(history.median(11_000..12_000), 2);
}

#[test]
fn memory_that_comes_and_goes_by_itself_holds_back_no_job() {
    let memory = |ms: usize, _: &[usize]| of_1000_mb(700 + ms * 7919 % 20);
    let history = Load { memory: Some(memory), arrivals: |_, _| 1, ..ONE }.run(|_| 0.1);
    assert_eq!(history.longest_wait(1000..12_000), 0);
}

#[test]
fn jobs_that_never_end_get_more_places_only_if_they_are_lighter_than_the_last() {
    fn of_200_mb(megabytes: usize) -> Usage {
        Usage { limit: 200 * MB, ..of_1000_mb(megabytes) }
    }
    let heavy: fn(_, &[_]) -> _ = |_, ages| of_200_mb(10 * ages.len());
    let lighter: fn(_, &[_]) -> _ =
        |ms, ages| of_200_mb(if ms < 1000 { 10 * ages.len() } else { 140 });
    let arrivals = |ms, _| if ms == 0 || ms == 1000 { 1000 } else { 0 };
    let [heavy, lighter] = [heavy, lighter].map(|memory| {
        Load { memory: Some(memory), arrivals, ..ONE }.run(|call| f64::from(call.ms < 1000))
    });
    assert!(heavy.most(ALL) <= 17 && lighter.most(ALL) > 100, "{}", lighter.most(ALL));
}
