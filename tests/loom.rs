//! The interleavings of the library's hand-written concurrent structures.

#![allow(dead_code, reason = "the models use a part of each file")]

#[path = "../src/sync/in_flight.rs"]
mod in_flight;
#[path = "../src/sync/places.rs"]
mod places;
#[path = "../src/sync/signal.rs"]
mod signal;
#[path = "../src/sync/stripes.rs"]
mod stripes;
#[path = "../src/sync/turns.rs"]
mod turns;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use in_flight::{NodeRequests, TotalRequests};
use loom::future::block_on;
use loom::thread::spawn;
use places::Places;
use signal::Signal;
use turns::Turns;

mod primitives {
    pub use loom::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

    /// Like the real one, it orders a registration and a wake-up one way or the other.
    #[derive(Default)]
    pub struct AtomicWaker(loom::sync::Mutex<Option<std::task::Waker>>);

    impl AtomicWaker {
        pub fn register(&self, waker: &std::task::Waker) {
            *self.0.lock().unwrap() = Some(waker.clone());
        }

        pub fn wake(&self) {
            let waker = self.0.lock().unwrap().take();
            waker.into_iter().for_each(std::task::Waker::wake);
        }
    }
}

/// With no bound on preemptions, each model takes minutes.
fn check(run: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(run);
}

/// A lost wake-up would leave the waiter blocked, which loom reports as a deadlock.
#[test]
fn a_waiter_sees_all_work_that_was_signalled() {
    check(|| {
        let (signal, work) = (Arc::new(Signal::default()), Arc::new(primitives::AtomicU64::new(0)));
        let (waker, produced) = (Waker::from(Arc::clone(&signal)), Arc::clone(&work));
        let producer = spawn(move || {
            for _ in 0..2 {
                produced.fetch_add(1, Relaxed);
                waker.wake_by_ref();
            }
        });
        signal.lower();
        while work.load(Relaxed) < 2 {
            block_on(poll_fn(|context| signal.poll_raised(context)));
            signal.lower();
        }
        producer.join().unwrap();
    });
}

#[test]
fn the_total_is_exact_however_requests_race_with_an_exclusion() {
    for ends_excluded in [false, true] {
        check(move || {
            let shared = Arc::new((NodeRequests::excluded(), TotalRequests::default()));
            let (node, total) = &*shared;
            node.set_excluded(total, ends_excluded);
            node.begin(total, 0);
            let (ending, beginning) = (Arc::clone(&shared), Arc::clone(&shared));
            node.set_excluded(total, !ends_excluded);
            let threads = [
                spawn(move || ending.0.end(&ending.1, 0)),
                spawn(move || assert_eq!(beginning.0.begin(&beginning.1, 1).0, 1)),
            ];
            node.set_excluded(total, ends_excluded);
            threads.into_iter().for_each(|thread| thread.join().unwrap());

            assert_eq!((node.in_flight(), node.started()), (1, 2));
            assert_eq!(total.get(), if ends_excluded { 0.0 } else { 1.0 });
            node.set_excluded(total, false);
            assert_eq!(total.get(), 1.0);
        });
    }
}

#[test]
fn a_freed_place_goes_to_one_call_and_is_never_lost_to_the_queue() {
    for (keeps_spares, newcomers_stripe) in [(false, 1), (true, 1), (true, 2)] {
        check(move || {
            let places = Arc::new(Places::default());
            if !keeps_spares {
                places.recall_spares();
            }
            assert!(places.take(1, 1));
            let (leaving, arriving) = (Arc::clone(&places), Arc::clone(&places));
            let leaver = spawn(move || leaving.give_back(1));
            let newcomer = spawn(move || arriving.take(newcomers_stripe, 1));
            let is_served_at_once = places.take_for_queue(1);
            let is_served_later = leaver.join().unwrap() && places.take_for_queue(1);

            let winners = [is_served_at_once, is_served_later, newcomer.join().unwrap()];
            assert_eq!(winners.into_iter().filter(|&has_won| has_won).count(), 1);
            assert_eq!(places.taken(), 1);
        });
    }
}

#[test]
fn no_place_is_lost_while_spares_are_allowed_again() {
    check(|| {
        let places = Arc::new(Places::default());
        assert!(places.take(0, 2) && places.take(1, 2));
        places.recall_spares();
        assert_eq!(places.taken(), 2);
        let threads = [0, 1].map(|stripe| {
            let places = Arc::clone(&places);
            spawn(move || places.give_back(stripe))
        });
        places.allow_spares();
        threads.into_iter().for_each(|thread| assert!(!thread.join().unwrap()));
        places.recall_spares();
        assert_eq!(places.taken(), 0);
    });
}

#[test]
fn threads_get_distinct_turns_unless_they_share_a_batch() {
    for (stripes, batch_size) in [([0, 0], 1), ([0, 1], 2)] {
        check(move || {
            let turns = Arc::new(Turns::starting_at(0));
            let threads = stripes.map(|stripe| {
                let turns = Arc::clone(&turns);
                spawn(move || [(); 2].map(|()| turns.next(stripe, batch_size)))
            });
            let mut given = threads.map(|thread| thread.join().unwrap()).concat();
            given.sort_unstable();
            assert_eq!(given, [0, 1, 2, 3]);
        });
    }
}
