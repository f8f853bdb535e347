//! A lattice that is kept: takes a step's changes, and says what they change in each collection.

use flowme_model::{AttributeId, Entry, Profile};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::context::{Context, SlotChanges};
use super::order::{Index, Order, TooLarge, Touch};
use super::roles::Roles;
use super::{ConceptId, Delta, Intent, Texts};
use crate::catalog::Catalog;

pub(super) struct Kept {
    context: Context,
    order: Order,
    /// Absent when the order is not asked for.
    roles: Option<Roles>,
    // The rest is as last reported, so that it can be taken back.
    attributes: HashMap<AttributeId, String>,
    /// Each entry's row.
    rows: IndexMap<Entry, Index, RandomState>,
    /// The node that has every attribute, in place of the empty bottom.
    bottom: Option<Index>,
    /// No row has ever been longer.
    longest_row: usize,
}

impl Kept {
    pub(super) fn new<'a>(
        context: Context,
        attributes: Texts,
        rows: impl Iterator<Item = (&'a Entry, &'a [AttributeId])>,
        with_order: bool,
        delta: &mut Delta,
    ) -> Self {
        let mut kept = Self {
            context,
            order: Order::default(),
            roles: with_order.then(Roles::default),
            attributes: HashMap::default(),
            rows: IndexMap::default(),
            bottom: None,
            longest_row: 0,
        };
        delta.concepts.push(((ConceptId::EMPTY_BOTTOM, Intent::default()), 1));
        let placed = rows.map(|(entry, row)| (entry.clone(), kept.order.insert(row, usize::MAX).ok())).collect();
        let slots = SlotChanges { admitted: kept.context.slots().iter().collect(), ..SlotChanges::default() };
        kept.commit(placed, (attributes, Vec::new()), &slots, delta);
        kept
    }

    pub(super) fn concepts(&self) -> usize {
        self.order.len() + usize::from(self.bottom.is_none())
    }

    /// After an error the lattice is only good for [`Self::retract`].
    pub(super) fn update(
        &mut self,
        switch: &Profile,
        is_relabelled: bool,
        (added, removed): (&[Entry], &[Entry]),
        catalog: &Catalog,
        limit: usize,
        delta: &mut Delta,
    ) -> Result<(), TooLarge> {
        let slots = self.context.follow_queries(catalog);
        let attributes = &mut self.context.attributes;
        added.iter().for_each(|entry| attributes.count_entry(entry, 1));
        removed.iter().for_each(|entry| attributes.count_entry(entry, -1));
        let turnover = attributes.settle();

        // An entry that gains or loses an attribute is a row that goes and a row that comes.
        let mut placed: IndexMap<Entry, Option<Index>, RandomState> =
            removed.iter().map(|entry| (entry.clone(), None)).collect();
        let others = self.rows[..if turnover.reaches_others || is_relabelled { self.rows.len() } else { 0 }].iter();
        let mut row = Vec::new();
        for (entry, old) in
            others.map(|(entry, &old)| (entry, Some(old))).chain(added.iter().map(|entry| (entry, None)))
        {
            attributes.of(switch, entry, &mut row);
            if !placed.contains_key(entry) && old.is_none_or(|old| *self.order.node(old).intent != *row) {
                placed.insert(entry.clone(), Some(self.order.insert(&row, limit)?));
            }
        }
        self.commit(placed, (turnover.added, turnover.removed), &slots, delta);
        if self.concepts() > limit { Err(TooLarge) } else { Ok(()) }
    }

    /// Finishes a step whose new rows have been inserted, and reports all of it.
    fn commit(
        &mut self,
        placed: IndexMap<Entry, Option<Index>, RandomState>,
        (added, removed): (Texts, Texts),
        slots: &SlotChanges,
        delta: &mut Delta,
    ) {
        delta.attributes.extend(
            removed.into_iter().filter(|gone| self.attributes.remove(&gone.0).is_some()).map(|gone| (gone, -1)),
        );
        self.attributes.extend(added.iter().cloned());
        delta.attributes.extend(added.into_iter().map(|attribute| (attribute, 1)));

        let mut moved = Vec::new();
        for (entry, new) in placed {
            let old = match new {
                Some(new) => self.rows.insert(entry.clone(), new),
                None => self.rows.swap_remove(&entry),
            };
            old.into_iter().for_each(|old| self.order.withdraw(old));
            for (index, change) in
                [(old, -1), (new, 1)].into_iter().filter_map(|(index, change)| Some((index?, change)))
            {
                moved.push((index, change));
                delta.entries.extend(self.roles.is_some().then(|| ((entry.clone(), ConceptId(index)), change)));
            }
        }
        self.longest_row =
            moved.iter().map(|row| self.order.node(row.0).intent.len()).fold(self.longest_row, usize::max);
        let resized = self.order.count(&moved);
        self.order.prune(moved.iter().filter(|row| row.1 < 0).map(|row| row.0).collect());

        let had_empty_bottom = self.find_bottom(delta);
        let touched = self.order.take_touched();
        for (index, touch) in &touched {
            self.report(*index, touch, had_empty_bottom, delta);
        }
        for index in resized.into_iter().chain(touched.iter().map(|touch| touch.0)) {
            let node = &mut self.order.nodes[index as usize];
            let size = if node.is_live { node.size } else { 0 };
            let change = size as isize - std::mem::replace(&mut node.reported_size, size) as isize;
            delta.extents.extend((change != 0).then_some((ConceptId(index), change)));
        }
        if let Some(roles) = &mut self.roles {
            roles.update(&self.order, &self.context, &touched, slots, self.bottom.is_none(), delta);
        }
        for (index, _) in touched {
            if !self.order.node(index).is_live {
                self.order.release(index);
            }
        }
    }

    /// Sees whether some entry now has every attribute. Returns whether the bottom was empty before.
    fn find_bottom(&mut self, delta: &mut Delta) -> bool {
        let all = (self.attributes.len() <= self.longest_row).then(|| {
            let mut all: Vec<AttributeId> = self.attributes.keys().copied().collect();
            all.sort_unstable();
            all
        });
        let old = std::mem::replace(&mut self.bottom, all.and_then(|all| self.order.find(&all)));
        if old.is_some() != self.bottom.is_some() {
            delta.concepts.push(((ConceptId::EMPTY_BOTTOM, Intent::default()), if old.is_some() { 1 } else { -1 }));
            // Its edge to the empty bottom comes or goes.
            old.or(self.bottom).map(|index| self.order.touch(index));
        }
        old.is_none()
    }

    /// Reports what has become of a node's concept and of the edges into it.
    fn report(&self, index: Index, touch: &Touch, had_empty_bottom: bool, delta: &mut Delta) {
        let node = self.order.node(index);
        let (was_live, old_parents, was_last) = match touch {
            Touch::Born { .. } => (false, &[][..], false),
            Touch::Changed { parents, was_childless } => (true, &parents[..], *was_childless && had_empty_bottom),
        };
        let sign = |is: bool, was: bool| Some(isize::from(is) - isize::from(was)).filter(|&sign| sign != 0);
        delta.concepts.extend(sign(node.is_live, was_live).map(|sign| ((ConceptId(index), node.intent.clone()), sign)));
        if self.roles.is_none() {
            return;
        }
        let edge = |parent: &Index| (ConceptId(*parent), ConceptId(index));
        delta.edges.extend(old_parents.iter().filter(|old| !node.parents.contains(old)).map(|old| (edge(old), -1)));
        delta.edges.extend(node.parents.iter().filter(|new| !old_parents.contains(new)).map(|new| (edge(new), 1)));
        let is_last = node.is_live && node.children == 0 && self.bottom.is_none();
        delta.edges.extend(sign(is_last, was_last).map(|sign| ((ConceptId(index), ConceptId::EMPTY_BOTTOM), sign)));
    }

    /// Takes back all that has been reported.
    pub(super) fn retract(mut self, delta: &mut Delta) {
        let mut touched: HashMap<Index, Touch> = self.order.take_touched().into_iter().collect();
        for index in 0..self.order.nodes.len() as Index {
            let node = std::mem::take(&mut self.order.nodes[index as usize]);
            let as_it_is = Touch::Changed { parents: node.parents, was_childless: node.children == 0 };
            if node.is_live {
                self.order.nodes[index as usize].intent = node.intent;
                self.report(index, &touched.remove(&index).unwrap_or(as_it_is), self.bottom.is_none(), delta);
                delta
                    .extents
                    .extend((node.reported_size > 0).then(|| (ConceptId(index), -(node.reported_size as isize))));
            }
        }
        delta.concepts.extend(self.bottom.is_none().then(|| ((ConceptId::EMPTY_BOTTOM, Intent::default()), -1)));
        delta.attributes.extend(self.attributes.into_iter().map(|attribute| (attribute, -1)));
        if let Some(roles) = self.roles {
            delta.entries.extend(self.rows.into_iter().map(|(entry, index)| ((entry, ConceptId(index)), -1)));
            roles.retract(delta);
        }
    }
}
