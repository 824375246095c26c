//! The algorithms. Each goes only through the nodes that `admits` accepts, and over the edges that the view has.

use std::{cmp::Reverse, collections::BinaryHeap};

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use tailrace_shared::Result;

use crate::{
    Node, View,
    piece::{Entry, EntryKind},
};

/// How many nodes' edges a traversal loads at once.
const BATCH: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Out,
    In,
    Both,
}

pub struct Walker<'a> {
    pub view: &'a View<'a>,
    pub direction: Direction,
    pub admits: &'a dyn Fn(Node) -> bool,
}

/// A node, and how it was reached.
#[derive(Clone, Copy)]
pub struct Step {
    pub node: Node,
    pub depth: u32,
    /// The position of the step before it, and of the set of the edge between them. The start has zeros.
    pub parent: u32,
    pub edges: u16,
}

impl Step {
    fn start(node: Node) -> Self {
        Self { node, depth: 0, parent: 0, edges: 0 }
    }
}

/// The positions of the steps from the start to this one.
pub fn path_to(steps: &[Step], last: usize) -> Vec<usize> {
    let back = std::iter::successors(Some(last), |&at| (at > 0).then(|| steps[at].parent as usize));
    let mut path = Vec::from_iter(back);
    path.reverse();
    path
}

/// Takes the vertices, each with how it was reached, and sorts them by their leading bits.
fn roughly_sorted(reached: &mut Vec<(u32, u32, u16)>, vertices: u32) -> Vec<(u32, u32, u16)> {
    let shift = (vertices / (reached.len() as u32 / 2).max(1)).max(1).ilog2();
    let mut starts = vec![0u32; (vertices >> shift) as usize + 2];
    reached.iter().for_each(|next| starts[(next.0 >> shift) as usize + 1] += 1);
    (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
    let mut sorted = vec![(0, 0, 0); reached.len()];
    for next in reached.drain(..) {
        let place = &mut starts[(next.0 >> shift) as usize];
        sorted[*place as usize] = next;
        *place += 1;
    }
    sorted
}

impl Walker<'_> {
    fn kinds(&self) -> &'static [EntryKind] {
        match self.direction {
            Direction::Out => &[EntryKind::Out],
            Direction::In => &[EntryKind::In],
            Direction::Both => &[EntryKind::Out, EntryKind::In],
        }
    }

    #[inline]
    fn for_each_edge(&self, vertex: u32, mut visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        self.view.check_interrupts();
        for (at, &kind) in self.kinds().iter().enumerate() {
            for piece in self.view.pieces(vertex)? {
                // A loop is one edge, whichever way it is taken.
                for edge in piece.entries_of(kind, vertex).filter(|edge| at == 0 || edge.other != vertex) {
                    visit(edge)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn admitted(&self, vertex: u32) -> Result<Option<Node>> {
        Ok(self.view.node(vertex)?.filter(|&node| (self.admits)(node)))
    }

    /// Traverses breadth first, so each node comes once, at its least depth. It ends early at `goal`.
    pub fn traverse(
        &self,
        start: Node,
        max_depth: u32,
        max_steps: usize,
        goal: Option<u32>,
    ) -> Result<Vec<Step>> {
        let mut seen = FixedBitSet::with_capacity(self.view.vertices() as usize);
        seen.insert(start.vertex as usize);
        let (mut steps, mut expanded, mut reached) = (vec![Step::start(start)], 0, Vec::new());
        let mut is_done = goal == Some(start.vertex);
        while let Some(depth) = steps.get(expanded).map(|next| next.depth).filter(|&depth| depth < max_depth)
            && !is_done
            && steps.len() < max_steps
        {
            let batch = &steps[expanded..steps.len().min(expanded + BATCH)];
            let batch = &batch[..batch.partition_point(|step| step.depth == depth)];
            self.kinds()
                .iter()
                .for_each(|&kind| self.view.prefetch(kind, batch.iter().map(|step| step.node.vertex)));
            for (parent, step) in (expanded as u32..).zip(batch) {
                self.for_each_edge(step.node.vertex, |edge| {
                    if !seen.contains(edge.other as usize)
                        && let Some(edges) = self.view.set_of(edge.origin)?
                    {
                        seen.insert(edge.other as usize);
                        reached.push((edge.other, parent, edges));
                    }
                    Ok(())
                })?;
            }
            expanded += batch.len();
            let ends_level = steps.get(expanded).is_none_or(|next| next.depth > depth);
            if ends_level || steps.len() + reached.len() >= max_steps {
                // In the order in which they are stored, nodes are much quicker to look up.
                let sorted = roughly_sorted(&mut reached, self.view.vertices());
                steps.reserve(sorted.len());
                for (vertex, parent, edges) in sorted {
                    if !is_done && let Some(node) = self.admitted(vertex)? {
                        steps.push(Step { node, depth: depth + 1, parent, edges });
                        is_done = goal == Some(vertex) || steps.len() >= max_steps;
                    }
                }
            }
        }
        steps.truncate(max_steps);
        Ok(steps)
    }

    /// The set of some edge between admitted nodes whose weight is negative or NaN.
    pub fn invalid_edges(&self, start: Node) -> Result<Option<usize>> {
        let is_usable = |vertex| self.admitted(vertex).map(|node| node.is_some() || vertex == start.vertex);
        for edge in self.view.invalid_edges()? {
            self.view.check_interrupts();
            if let Some(set) = self.view.set_of(edge.origin)?
                && is_usable(edge.vertex)?
                && is_usable(edge.other)?
            {
                return Ok(Some(set.into()));
            }
        }
        Ok(None)
    }

    /// Finds a lightest path by Dijkstra's algorithm, so no weight may be negative. Each step comes with its edge's
    /// weight and the sum so far.
    pub fn lightest_path(&self, start: Node, goal: u32) -> Result<Vec<(Step, f64, f64)>> {
        let (mut steps, mut weights) = (vec![Step::start(start)], vec![(0.0, 0.0)]);
        // Each vertex's step, unless it is not admitted.
        let mut places = HashMap::from_iter([(start.vertex, Some(0))]);
        // Such floats are in the order of their bits.
        let mut waiting = BinaryHeap::from([Reverse((0, 0))]);
        while let Some(Reverse((bits, at))) = waiting.pop() {
            let (Step { node, depth, .. }, (_, so_far)): (_, (f64, f64)) = (steps[at], weights[at]);
            if node.vertex == goal {
                return Ok(path_to(&steps, at)
                    .into_iter()
                    .map(|at| (steps[at], weights[at].0, weights[at].1))
                    .collect());
            } else if bits != so_far.to_bits() {
                continue;
            }
            self.for_each_edge(node.vertex, |edge| {
                let (total, known) = (so_far + edge.weight, places.get(&edge.other).copied());
                let is_better =
                    total < known.map_or(f64::INFINITY, |it| it.map_or(0.0, |at: usize| weights[at].1));
                let Some(edges) = (if is_better { self.view.set_of(edge.origin)? } else { None }) else {
                    return Ok(());
                };
                let place = match known {
                    Some(place) => place,
                    None => self.admitted(edge.other)?.map(|node| {
                        steps.push(Step::start(node));
                        weights.push((0.0, 0.0));
                        steps.len() - 1
                    }),
                };
                places.insert(edge.other, place);
                if let Some(place) = place {
                    steps[place] = Step { depth: depth + 1, parent: at as u32, edges, ..steps[place] };
                    weights[place] = (edge.weight, total);
                    waiting.push(Reverse((total.to_bits(), place)));
                }
                Ok(())
            })?;
        }
        Ok(Vec::new())
    }

    /// Gives each length's end nodes, with how many walks of that length reach each. A walk may repeat edges.
    pub fn count_walks(
        &self,
        start: Node,
        max_length: u32,
        mut visit: impl FnMut(u32, Node, i64),
    ) -> Result<()> {
        let mut level = vec![(start, 1i64)];
        for length in 0..=max_length {
            let mut next = HashMap::<u32, i64>::default();
            for (node, walks) in level.drain(..) {
                visit(length, node, walks);
                if length < max_length {
                    self.for_each_edge(node.vertex, |edge| {
                        if self.view.set_of(edge.origin)?.is_some() {
                            let count = next.entry(edge.other).or_default();
                            *count = count.saturating_add(walks);
                        }
                        Ok(())
                    })?;
                }
            }
            for (vertex, walks) in next {
                level.extend(self.admitted(vertex)?.map(|node| (node, walks)));
            }
        }
        Ok(())
    }

    /// Gives each node with the number of its component, from 1 for the largest, and that one's size.
    pub fn components(&self, mut visit: impl FnMut(Node, u32, u32)) -> Result<()> {
        const ABSENT: u32 = u32::MAX;
        fn root(parents: &mut [u32], mut vertex: u32) -> u32 {
            while parents[vertex as usize] != vertex {
                parents[vertex as usize] = parents[parents[vertex as usize] as usize];
                vertex = parents[vertex as usize];
            }
            vertex
        }
        let (mut nodes, mut parents) = (Vec::new(), vec![ABSENT; self.view.vertices() as usize]);
        for vertex in 0..self.view.vertices() {
            self.view.check_interrupts();
            nodes.extend(self.admitted(vertex)?.inspect(|_| parents[vertex as usize] = vertex));
        }
        for node in &nodes {
            self.for_each_edge(node.vertex, |edge| {
                if parents[edge.other as usize] != ABSENT {
                    let [ours, theirs] = [node.vertex, edge.other].map(|vertex| root(&mut parents, vertex));
                    if ours != theirs && self.view.set_of(edge.origin)?.is_some() {
                        parents[ours.max(theirs) as usize] = ours.min(theirs);
                    }
                }
                Ok(())
            })?;
        }
        let mut sizes = vec![0u32; parents.len()];
        nodes.iter().for_each(|node| sizes[root(&mut parents, node.vertex) as usize] += 1);
        nodes.sort_by_cached_key(|node| {
            let root = root(&mut parents, node.vertex);
            (Reverse(sizes[root as usize]), root)
        });
        let (mut number, mut last) = (0, ABSENT);
        for node in nodes {
            let root = root(&mut parents, node.vertex);
            number += u32::from(std::mem::replace(&mut last, root) != root);
            visit(node, number, sizes[root as usize]);
        }
        Ok(())
    }
}
