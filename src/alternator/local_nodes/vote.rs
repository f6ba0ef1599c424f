//! Deciding a datacenter's members from the views of its nodes. No one view is final.
//!
//! `/localnodes` does not name its cluster, so another cluster shows only in the shape of a view:
//! it has *new* nodes, which were never members, and omits known nodes that do not list those.

use std::collections::{BTreeMap, HashSet};

use super::contact::Contact;
use super::listing::NodeSet;
use crate::endpoint::Endpoint;

pub(super) struct Outcome {
    pub(super) members: NodeSet,
    /// Whether any of `members` is new.
    pub(super) has_new_nodes: bool,
    /// A new node that was left out, and the member that disputes it.
    pub(super) disputed: Option<(Endpoint, Endpoint)>,
}

/// One contact's view, measured against the known nodes.
struct Ballot<'a> {
    contact: &'a Contact,
    view: &'a NodeSet,
    is_member: bool,
    /// How many known nodes it lists.
    overlap: usize,
    new_nodes: NodeSet,
}

/// Marks the contacts that belong to another cluster, and counts the views of the rest.
pub(super) fn hold(members: &NodeSet, contacts: &mut [Contact]) -> Outcome {
    let ballots = ballots(members, contacts);
    let is_foreign = |contact: &Contact| {
        let ballot = ballots.iter().find(|ballot| ballot.contact.node == contact.node);
        ballot.map_or(contact.is_foreign, |ballot| ballot.is_foreign(members, &ballots))
    };
    let marks = Vec::from_iter(contacts.iter().map(is_foreign));
    for (contact, is_foreign) in contacts.iter_mut().zip(marks) {
        contact.is_foreign = is_foreign;
    }
    count(members, contacts)
}

fn ballots<'a>(members: &NodeSet, contacts: &'a [Contact]) -> Vec<Ballot<'a>> {
    let known = contacts.iter().filter(|contact| contact.is_seed || contact.is_or_was_member());
    let known: HashSet<_> =
        known.map(|contact| &contact.node).chain(members.iter()).map(Endpoint::id).collect();
    let ballot = |contact: &'a Contact| {
        let view = contact.view()?;
        let new_nodes: NodeSet = view.iter().filter(|node| !known.contains(node.id())).collect();
        let (is_member, overlap) = (members.contains(&contact.node), view.len() - new_nodes.len());
        Some(Ballot { contact, view, is_member, overlap, new_nodes })
    };
    contacts.iter().filter_map(ballot).collect()
}

/// A node is a member if it has at least half the votes of the best supported one. So both sides
/// of an even split stay, and health decides between them.
fn count(members: &NodeSet, contacts: &[Contact]) -> Outcome {
    let mut ballots = ballots(members, contacts);
    ballots.retain(|ballot| !ballot.contact.is_foreign);
    let awaited = Vec::from_iter(contacts.iter().filter(|it| it.is_stale && !it.is_foreign));
    let has_pair = ballots.iter().any(|a| ballots.iter().any(|b| a.is_paired_with(b)));
    // A member that disputes new nodes stays, or its objection would leave with it.
    let objects = |it: &Ballot<'_>| it.is_member && ballots.iter().any(|other| it.disputes(other));
    let (isolated, voters): (Vec<_>, Vec<_>) =
        ballots.iter().partition(|it| has_pair && it.lists_only_itself() && !objects(it));

    // A member whose answer is awaited votes for no change, as does a view that is not believed.
    let waiting = awaited.iter().filter(|contact| members.contains(&contact.node));
    let mut views = Vec::from_iter(waiting.map(|_| members));
    let mut disputed = None;
    for &ballot in &voters {
        let objector = voters.iter().find(|other| other.is_member && other.disputes(ballot));
        if let Some(objector) = objector {
            disputed = Some((ballot.new_nodes[0].clone(), objector.contact.node.clone()));
        }
        let is_believed = ballot.new_nodes.is_empty()
            || objector.is_none() && ballot.may_add_nodes(members, &awaited);
        views.push(if is_believed { ballot.view } else { members });
    }
    if views.is_empty() {
        views.push(members);
    }
    let mut votes = BTreeMap::<&str, (&Endpoint, usize)>::new();
    for node in views.into_iter().flat_map(|view| view.iter()) {
        votes.entry(node.id()).or_insert((node, 0)).1 += 1;
    }
    let most = votes.values().map(|&(_, count)| count).max().unwrap_or(0);
    votes.retain(|_, &mut (_, count)| 2 * count >= most);

    // A former member's address may have changed hands, so it answers before it returns.
    let barred =
        contacts.iter().filter(|it| it.is_foreign || it.is_stale && !members.contains(&it.node));
    for contact in barred.chain(isolated.iter().map(|ballot| ballot.contact)) {
        votes.remove(contact.node.id());
    }
    let members: NodeSet = votes.into_values().map(|(node, _)| node).collect();
    let has_new_nodes = voters.iter().any(|ballot| ballot.new_nodes.overlaps(&members));
    Outcome { members, has_new_nodes, disputed }
}

impl Ballot<'_> {
    fn is_foreign(&self, members: &NodeSet, all: &[Self]) -> bool {
        let mut peers =
            all.iter().filter(|it| !it.contact.is_foreign && it.contact.node != self.contact.node);
        // A node of ours lists at least itself for its own datacenter.
        let denies_datacenter = self.view.is_empty() && self.is_member;
        if peers.clone().any(|peer| peer.refutes(self) || denies_datacenter && peer.overlap > 0) {
            return true;
        }
        // The mark outlasts the peers that caused it, until the node agrees with one of ours.
        self.contact.is_foreign
            && !self.view.overlaps(members)
            && !peers.any(|peer| peer.view == self.view)
    }

    /// Whether `other` has new nodes of which this view has none, and omits this node.
    fn disputes(&self, other: &Self) -> bool {
        !other.new_nodes.is_empty()
            && !other.new_nodes.overlaps(self.view)
            && !other.view.contains(&self.contact.node)
    }

    /// Whether this view disputes `other`, and has the better claim to be our cluster's.
    fn refutes(&self, other: &Self) -> bool {
        // No view has the nodes of another datacenter, so omitting one says little.
        let has_standing = self.contact.is_or_was_member() || other.overlap <= 1;
        let claim = |it: &Self| (it.overlap, it.new_nodes.is_empty(), it.is_member);
        has_standing && self.disputes(other) && claim(self) > claim(other)
    }

    /// New nodes wait for every awaited answer that could dispute them.
    fn may_add_nodes(&self, members: &NodeSet, awaited: &[&Contact]) -> bool {
        let could_dispute = |contact: &&Contact| {
            !self.view.contains(&contact.node)
                && (members.contains(&contact.node) || self.overlap <= 1)
        };
        let is_former_member = self.contact.is_or_was_member() && !self.is_member;
        (self.contact.is_seed || !is_former_member) && !awaited.iter().any(could_dispute)
    }

    fn lists_only_itself(&self) -> bool {
        **self.view == *std::slice::from_ref(&self.contact.node)
    }

    fn is_paired_with(&self, other: &Self) -> bool {
        self.contact.node != other.contact.node
            && self.view.contains(&other.contact.node)
            && other.view.contains(&self.contact.node)
    }
}
