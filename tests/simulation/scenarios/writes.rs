//! A write is applied no more often, and no later, than its caller was told.

use alternator_lb::Replay;

use super::{check, everywhere, near_and_far, none_fails};
use crate::invariants::safety::{deadlines_hold, writes_apply_once};
use crate::trace::Outcome;
use crate::verdict::none;
use crate::world::{FaultKind, Kind, Load, Paused, Protocol, ms, secs};

#[test]
fn a_deleted_item_does_not_come_back() {
    // Each node pauses in one variation, so the put meets a pause wherever it goes.
    let worlds = everywhere(3).flat_map(|world| {
        (0..3).map(move |node| {
            world
                .clone()
                .load(Load::in_turn([Kind::Read; 30], secs(1)))
                .load(Load::in_turn([Kind::Put, Kind::Delete, Kind::Read], secs(4)))
                .fault(FaultKind::Hang, [node], secs(4)..secs(5))
        })
    });
    check(worlds, |run| writes_apply_once(run).and(none_fails(run)));
}

#[test]
fn rolling_stalls_let_no_put_overwrite_a_newer_one() {
    let worlds = everywhere(3).map(|world| {
        let world = world.load(Load::steady(Kind::Put, 100.0, secs(1)..secs(9)));
        (2..8).fold(world, |world, at| {
            world.fault(FaultKind::Hang, [at as usize % 3], secs(at)..secs(at) + ms(500))
        })
    });
    check(worlds, |run| writes_apply_once(run).and(none_fails(run)));
}

#[test]
fn a_write_whose_caller_pauses_is_not_sent_after_its_deadline() {
    let worlds = everywhere(3).map(|world| {
        world
            // These open the connections, so that the writes have nothing to wait for.
            .load(Load::fan_outs(300, ms(500), secs(1)..secs(2)))
            // These keep the nodes busy, so that the writes yield.
            .load(Load::fan_outs(12, ms(1), ms(2490)..ms(2500)))
            .load(Load::burst(Kind::Add, 3, ms(2500)).deadline(ms(500)))
            .pause(Paused::Callers, ms(2400)..secs(4))
    });
    check(worlds, deadlines_hold);
}

#[test]
fn a_post_that_runs_and_gets_503_runs_once() {
    let worlds = near_and_far(Protocol::Http, 3).flat_map(|world| {
        [Replay::Never, Replay::Idempotent].map(|replay| {
            world
                .clone()
                .with(|world| world.settings.replay = replay)
                .load(Load::in_turn([Kind::Add; 3], secs(1)))
                .fault(FaultKind::Busy { share: 1.0, runs: true }, 0..3, secs(1)..secs(60))
        })
    });
    check(worlds, |run| {
        none(run.ids().filter(|&id| run.trace.calls[id].attempts.len() != 1), "did not run once")
    });
}

#[test]
fn a_refusal_that_cuts_a_large_write_short_is_used() {
    let worlds = near_and_far(Protocol::Alternator, 3).zip([390, 100, 200]).map(|(world, size)| {
        world.load(Load::steady(Kind::Add, 10.0, secs(1)..secs(4)).padding(size * 1000)).fault(
            FaultKind::Shed { share: 1.0 },
            [0, 1],
            secs(1)..secs(60),
        )
    });
    check(worlds, |run| {
        let is_unknown = |&id: &usize| {
            matches!(run.trace.calls[id].outcome, Outcome::Failed { may_have_run: true, .. })
        };
        none(run.ids().filter(is_unknown), "ended in \"may have run\"")?;
        none_fails(run)
    });
}
