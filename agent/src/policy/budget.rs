//! Dividing the CPUs among a process's pools.

use super::tuning::ROUND;
use std::collections::BTreeMap;
use std::time::Duration;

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
        let used = |account: &Account| match account.demand {
            Demand::Using(cpus) => cpus,
            Demand::All => 0.0,
        };
        let in_use = self.accounts.values().map(used).sum::<f64>();
        let content = self.accounts.values().filter(|account| used(account).round() > 0.0).count();
        let (mut hungry, others): (Vec<_>, Vec<_>) =
            self.accounts.iter_mut().partition(|(_, account)| account.demand == Demand::All);
        // `timed` is for a pool that has a turn for the first time, and must learn when it ends.
        let mut grant = |key: K, account: &mut Account, share, timed: bool| {
            if (std::mem::replace(&mut account.share, share) != share || timed) && key != pool {
                changed(key);
            }
        };

        // A pool that keeps up can always start a job without asking.
        for (&key, account) in others {
            let free = cpus as f64 - (in_use - used(account));
            let fair = cpus / (hungry.len() + 1);
            let share = if hungry.is_empty() { free.round() as usize } else { fair };
            grant(key, account, share.max(1), false);
        }
        if !hungry.is_empty() {
            let fair = (cpus * hungry.len()).div_ceil(hungry.len() + content);
            let places = cpus.saturating_sub(in_use.round() as usize).max(fair);
            let (each, odd) = (places / hungry.len(), places % hungry.len());
            // The odd places stay with the pools served last, until they go to those served least.
            let rotate = odd > 0 && self.turn_ends.is_none_or(|end| now >= end);
            let turns_begin = rotate && self.turn_ends.is_none();
            if rotate {
                self.turn_ends = Some(now + ROUND / hungry.len().div_ceil(odd) as u32);
                hungry.sort_by_key(|(_, account)| account.served);
                let overdue = hungry.partition_point(|(_, account)| account.served + ROUND <= now);
                let next = odd.max(if each == 0 { overdue } else { 0 });
                hungry[..next].iter_mut().for_each(|(_, account)| account.served = now);
            }
            hungry.sort_by_key(|(_, account)| std::cmp::Reverse(account.served));
            let latest = hungry[0].1.served;
            for (rank, (key, account)) in hungry.into_iter().enumerate() {
                let has_turn = rank < odd || (each == 0 && account.served == latest);
                grant(*key, account, each + usize::from(has_turn), turns_begin);
            }
            self.turn_ends = self.turn_ends.filter(|_| odd > 0);
        } else {
            self.turn_ends = None;
        }
        self.accounts[&pool].share
    }

    /// When shares next change by themselves.
    pub fn turn_ends(&self) -> Option<Duration> {
        self.turn_ends
    }

    /// Whether what `pool` uses is denied to another.
    pub fn has_rival(&self, pool: K) -> bool {
        self.accounts.iter().any(|(&key, account)| key != pool && account.demand == Demand::All)
    }

    /// Forgets a pool.
    pub fn remove(&mut self, pool: K) {
        self.accounts.remove(&pool);
    }
}
