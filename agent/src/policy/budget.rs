//! Dividing the CPUs among a process's pools.

use std::collections::BTreeMap;
use std::time::Duration;

/// Pools that must take turns each get one within this time.
const ROUND: Duration = Duration::from_millis(40);

/// What a pool wants of the CPUs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Demand {
    /// As many as it can get.
    All,
    /// Only the ones that it is using.
    Using(f64),
}

#[derive(Clone, Copy, Debug)]
struct Account {
    demand: Demand,
    share: usize,
    /// When its latest turn began.
    served: Duration,
}

impl Account {
    fn used(&self) -> f64 {
        if let Demand::Using(cpus) = self.demand { cpus } else { 0.0 }
    }
}

/// Each pool's share of the target. `K` names a pool.
#[derive(Debug)]
pub struct Budget<K> {
    accounts: BTreeMap<K, Account>,
    /// When the current turn ends, if there are not enough CPUs to go round.
    turn_ends: Option<Duration>,
}

impl<K> Default for Budget<K> {
    fn default() -> Self {
        Self { accounts: BTreeMap::new(), turn_ends: None }
    }
}

impl<K: Copy + Ord> Budget<K> {
    /// Records a pool's demand and returns its share. `changed` hears of each other pool whose
    /// share this changes.
    pub fn claim(
        &mut self,
        now: Duration,
        (pool, demand): (K, Demand),
        cpus: usize,
        mut changed: impl FnMut(K),
    ) -> usize {
        let new = Account { demand: Demand::Using(0.0), share: cpus, served: Duration::ZERO };
        self.accounts.entry(pool).or_insert(new).demand = demand;
        let in_use = self.accounts.values().map(Account::used).sum::<f64>();
        let content = self.accounts.values().filter(|it| it.used().round() > 0.0).count();
        let (mut hungry, others): (Vec<_>, Vec<_>) =
            self.accounts.iter_mut().partition(|(_, account)| account.demand == Demand::All);
        let mut grant = |key: K, account: &mut Account, share, must_hear: bool| {
            if (std::mem::replace(&mut account.share, share) != share || must_hear) && key != pool {
                changed(key);
            }
        };

        // A pool that keeps up can always start a job without asking.
        for (&key, account) in others {
            let free = (cpus as f64 - (in_use - account.used())).round() as usize;
            let share = if hungry.is_empty() { free } else { cpus / (hungry.len() + 1) };
            grant(key, account, share.max(1), false);
        }
        let count = hungry.len().max(1);
        let fair = (cpus * count).div_ceil(count + content);
        let places = cpus.saturating_sub(in_use.round() as usize).max(fair);
        let (each, odd) = (places / count, places % count);
        // Only a pool that has heard of the turns sets a timer for their end.
        let turns_begin = odd > 0 && self.turn_ends.is_none();
        self.turn_ends = self.turn_ends.filter(|&end| odd > 0 && now < end);
        if odd > 0 && self.turn_ends.is_none() {
            // The odd places go to the pools served longest ago, and to any that would starve.
            self.turn_ends = Some(now + ROUND / count.div_ceil(odd) as u32);
            hungry.sort_by_key(|(_, account)| account.served);
            let overdue = hungry.partition_point(|(_, it)| each == 0 && it.served + ROUND <= now);
            hungry[..odd.max(overdue)].iter_mut().for_each(|(_, account)| account.served = now);
        }
        hungry.sort_by_key(|(_, account)| std::cmp::Reverse(account.served));
        let latest = hungry.first().map(|(_, account)| account.served);
        for (rank, (&key, account)) in hungry.into_iter().enumerate() {
            let has_turn = rank < odd || (each == 0 && Some(account.served) == latest);
            grant(key, account, each + usize::from(has_turn), turns_begin);
        }
        let share = self.accounts[&pool].share;
        // An idle pool claims again when it has work, and until then should cost the others nothing.
        if demand == Demand::Using(0.0) {
            self.accounts.remove(&pool);
        }
        share
    }

    /// When shares next change by themselves.
    pub fn turn_ends(&self) -> Option<Duration> {
        self.turn_ends
    }

    /// Whether what `pool` uses is denied to another.
    pub fn has_rival(&self, pool: K) -> bool {
        self.accounts.iter().any(|(&key, account)| key != pool && account.demand == Demand::All)
    }
}
