//! What the queries make of each concept: its query vector, and whether it is a target or a projection.
//!
//! Both follow from a concept's parents. It is the target of the queries that none of them has, and a projection if
//! it has some query and no parent has all of its queries.

use flowme_model::Signature;
use flowme_model::record::QueryId;

use super::context::{Context, SlotChanges};
use super::order::{Index, Order, Touch};
use super::{ConceptId, Delta};

#[derive(Default)]
pub(super) struct Roles {
    by_node: Vec<Option<Role>>,
    empty_bottom: Role,
    tally: Tally,
}

/// As last reported.
#[derive(Default)]
struct Role {
    vector: Signature,
    targets: Vec<(QueryId, usize)>,
    is_projection: bool,
    /// The entries whose row is the concept's intent. Their signature is its vector.
    entries: u32,
}

/// What the roles of all nodes add up to. The empty bottom's role is what they leave.
#[derive(Default)]
struct Tally {
    /// By slot, the nodes that are its target: one or none, between steps.
    targets: Vec<isize>,
    /// By the size of their vectors.
    projections: Vec<isize>,
}

impl Roles {
    pub(super) fn update(
        &mut self,
        order: &Order,
        context: &Context,
        touched: &[(Index, Touch)],
        slots: &SlotChanges,
        has_empty_bottom: bool,
        delta: &mut Delta,
    ) {
        let changed = self.follow_queries(order, context, slots, delta);
        self.by_node.resize_with(order.nodes.len(), || None);
        for (index, touch) in touched {
            let Touch::Born { genitor } = touch else { continue };
            let intent = &order.node(*index).intent;
            let vector = match genitor
                .and_then(|genitor| Some((order.node(genitor), self.by_node[genitor as usize].as_ref()?)))
            {
                Some((genitor, role)) => context.vector_within(intent, &genitor.intent, role.vector.clone()),
                None => context.vector(intent),
            };
            self.by_node[*index as usize] = Some(Role { vector, ..Role::default() });
        }
        for index in changed.into_iter().chain(touched.iter().map(|touch| touch.0)) {
            self.settle(index, order, context, delta);
        }
        self.settle_empty_bottom(context, has_empty_bottom, delta);
    }

    pub(super) fn retract(mut self, delta: &mut Delta) {
        for (index, role) in (0..).zip(&mut self.by_node).filter_map(|(index, role)| Some((index, role.as_mut()?))) {
            role.clear(ConceptId(index), &mut self.tally, delta);
        }
        self.empty_bottom.clear(ConceptId::EMPTY_BOTTOM, &mut Tally::default(), delta);
    }

    /// Gives old nodes their new vectors, and returns those that changed.
    fn follow_queries(
        &mut self,
        order: &Order,
        context: &Context,
        slots: &SlotChanges,
        delta: &mut Delta,
    ) -> Vec<Index> {
        const FEW_QUERIES: usize = 16;
        let mut changed = Vec::new();
        if slots.dropped.is_empty() && slots.admitted.is_empty() {
            return changed;
        }
        let admitted: Signature = slots.admitted.iter().copied().collect();
        for (index, role) in (0..).zip(&mut self.by_node).filter_map(|(index, role)| Some((index, role.as_mut()?))) {
            let intent = &order.node(index).intent;
            let mut gained = match slots.admitted.len() {
                ..=FEW_QUERIES => admitted.iter().filter(|&slot| context.satisfies(intent, slot)).collect(),
                _ => context.vector(intent),
            };
            gained.intersect(&admitted);
            if !gained.is_empty() || !role.vector.agrees(&Signature::default(), &slots.dropped) {
                role.clear(ConceptId(index), &mut self.tally, delta);
                role.vector.subtract(&slots.dropped);
                role.vector.unite(&gained);
                changed.push(index);
            }
        }
        changed
    }

    fn settle(&mut self, index: Index, order: &Order, context: &Context, delta: &mut Delta) {
        let (node, Some(mut role)) = (order.node(index), self.by_node[index as usize].take()) else { return };
        if !node.is_live {
            return role.clear(ConceptId(index), &mut self.tally, delta);
        }
        let (mut own, mut is_projection) = (role.vector.clone(), !role.vector.is_empty());
        for parent in node.parents.iter().filter_map(|&parent| self.by_node[parent as usize].as_ref()) {
            is_projection &= parent.vector != role.vector;
            own.subtract(&parent.vector);
        }
        role.set(ConceptId(index), (targets(&own, context), is_projection, node.entries), &mut self.tally, delta);
        self.by_node[index as usize] = Some(role);
    }

    fn settle_empty_bottom(&mut self, context: &Context, exists: bool, delta: &mut Delta) {
        let (id, role) = (ConceptId::EMPTY_BOTTOM, &mut self.empty_bottom);
        let all = if exists { context.slots() } else { Signature::default() };
        if role.vector != all {
            role.clear(id, &mut Tally::default(), delta);
            role.vector = all;
        }
        let is_none = |counts: &[isize], at: usize| counts.get(at).is_none_or(|&count| count == 0);
        let own = role.vector.iter().filter(|&slot| is_none(&self.tally.targets, slot)).collect();
        let is_projection = !role.vector.is_empty() && is_none(&self.tally.projections, role.vector.len());
        role.set(id, (targets(&own, context), is_projection, 0), &mut Tally::default(), delta);
    }
}

fn targets(slots: &Signature, context: &Context) -> Vec<(QueryId, usize)> {
    slots.iter().filter_map(|slot| Some((context.query_at(slot)?, slot))).collect()
}

impl Role {
    fn clear(&mut self, id: ConceptId, tally: &mut Tally, delta: &mut Delta) {
        self.set(id, (Vec::new(), false, 0), tally, delta);
    }

    /// Takes on other targets, status and entries, and reports the difference.
    fn set(
        &mut self,
        id: ConceptId,
        (targets, is_projection, entries): (Vec<(QueryId, usize)>, bool, u32),
        tally: &mut Tally,
        delta: &mut Delta,
    ) {
        let old = std::mem::replace(&mut self.targets, targets);
        for (from, other, change) in [(&old, &self.targets, -1), (&self.targets, &old, 1)] {
            let is_in_other = |target: &&(QueryId, usize)| {
                other.binary_search_by_key(&(target.1, target.0), |other| (other.1, other.0)).is_ok()
            };
            for &(query, slot) in from.iter().filter(|target| !is_in_other(target)) {
                add(&mut tally.targets, slot, change);
                delta.targets.push(((query, slot, id), change));
            }
        }
        if std::mem::replace(&mut self.is_projection, is_projection) != is_projection {
            let change = if is_projection { 1 } else { -1 };
            add(&mut tally.projections, self.vector.len(), change);
            delta.projections.push(((self.vector.clone(), id), change));
        }
        let change = entries as isize - std::mem::replace(&mut self.entries, entries) as isize;
        if change != 0 && !self.vector.is_empty() {
            delta.signatures.push((self.vector.clone(), change));
        }
    }
}

fn add(counts: &mut Vec<isize>, at: usize, change: isize) {
    counts.resize(counts.len().max(at + 1), 0);
    counts[at] += change;
}
