//! What the striped structures do on one thread. `tests/loom.rs` has their interleavings.

use super::*;

#[test]
fn a_recent_total_misses_only_what_other_stripes_did_since_it_was_read() {
    let (node, total) = (NodeRequests::excluded(), TotalRequests::default());
    node.set_excluded(&total, false);
    let begin_at = |stripe| {
        node.begin(&total, stripe);
        total.recent(0, 3)
    };
    assert_eq!([1, 1, 0, 1, 1].map(begin_at), [1.0, 1.0, 2.0, 4.0, 4.0]);
    total.expire_recent();
    assert_eq!(total.recent(0, 3), 5.0);
}

#[test]
fn each_turn_is_given_once_and_in_order_unless_stripes_hold_batches() {
    let turns = Turns::starting_at(10);
    let take = |stripes: &[u8], size| -> Vec<_> {
        stripes.iter().map(|&stripe| turns.next(stripe, size)).collect()
    };
    assert_eq!(take(&[0, 1, 0, 2], 1), [10, 11, 12, 13]);
    assert_eq!(take(&[0, 1, 0, 0, 0], 3), [14, 17, 15, 16, 20]);
    assert_eq!(take(&[0, 0, 1, 1, 1, 0], 1), [21, 22, 18, 19, 23, 24]);
}

#[test]
fn places_that_one_stripe_keeps_spare_go_to_the_queue_and_count_against_a_lower_limit() {
    let places = Places::default();
    assert_eq!([0, 0, 0].map(|stripe| places.take(stripe, 2)), [true, true, false]);
    assert_eq!([0, 0].map(|stripe| places.give_back(stripe)), [false, false]);
    assert!(!places.take(1, 2) && places.take_for_queue(2));
    places.end_queue();
    places.recall_spares();
    assert_eq!((places.taken(), places.take(0, 1)), (1, false));
}
