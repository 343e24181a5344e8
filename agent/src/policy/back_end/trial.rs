//! Whether jobs start child processes, which shows in how many more there are after more have started.

/// The process's children and a search's jobs in flight, when it last let more jobs start.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Trial(Option<(usize, usize)>);

impl Trial {
    /// Whether more jobs may start: the last ones brought few children, or that is not known yet.
    pub fn allows_more(&mut self, children: usize, in_flight: usize) -> bool {
        let spawned = self.0.is_some_and(|(had, jobs)| {
            in_flight > jobs && 2 * children.saturating_sub(had) >= in_flight - jobs
        });
        if !spawned {
            self.0 = Some((children, in_flight));
        }
        !spawned
    }
}
