//! A graph at one version, as a backend reads it: the stored pieces, and one of its own for the rest.

use std::{cell::OnceCell, hint::black_box, iter};

use smallvec::SmallVec;
use tailrace_model::{
    FileId, RowId,
    graph::{Graph, Shape},
    key::Key,
};
use tailrace_shared::{LiveRows, NodeSnapshot, Reader, Result, Row, Table};

use crate::{
    Set, State,
    input::{KEY_HEAD_BYTES, NodeOrEdge, TableInput},
    manifest::{PieceInfo, ProjectionManifest},
    piece::{DAMAGED, Entry, EntryKind, Piece, SourceRow},
    piece_builder::{Dictionary, PieceBuilder},
};

#[derive(Clone, Copy)]
pub struct Node {
    pub vertex: u32,
    /// A position in [`Shape::nodes`].
    pub set: u16,
}

struct Member {
    set: u16,
    /// `None` if SQL gave its rows.
    rows: Option<LiveRows>,
    /// Entries of rows from this one on are known to be live.
    live_from: RowId,
}

pub struct View<'a> {
    reader: &'a Reader,
    snapshot: NodeSnapshot,
    chunk_bits: u32,
    chunks: Vec<Option<(PieceInfo, OnceCell<Piece>)>>,
    deltas: Vec<Piece>,
    dictionary: Dictionary,
    /// By the source in an entry. The entries of one that is `None` do not count.
    members: Vec<Option<Member>>,
}

/// Builds a view from the sets that a call needs. The others' entries are ignored.
pub struct ViewBuilder<'a, 'b> {
    view: View<'a>,
    graph: &'b Graph,
    shape: &'b Shape,
    builder: PieceBuilder,
    unprojected_rows: u64,
}

impl<'a, 'b> ViewBuilder<'a, 'b> {
    pub fn new(
        reader: &'a Reader,
        snapshot: NodeSnapshot,
        graph: &'b Graph,
        shape: &'b Shape,
    ) -> Result<Self> {
        let generation = graph.generations.last();
        let manifest = generation.map(|it| reader.graph_file(&snapshot, it.manifest)).transpose()?;
        let manifest = manifest.as_deref().map(ProjectionManifest::decode).transpose()?.unwrap_or_default();
        let mut view = View {
            reader,
            snapshot,
            chunk_bits: manifest.chunk_bits,
            chunks: manifest.chunks.iter().map(|part| part.map(|part| (part, OnceCell::new()))).collect(),
            deltas: Vec::new(),
            dictionary: Dictionary::default(),
            members: iter::repeat_with(|| None).take(generation.map_or(0, |it| it.sources.len())).collect(),
        };
        let mut builder = PieceBuilder::default();
        for part in manifest.keyed_parts() {
            let piece = view.piece(part.file)?;
            builder.known.push(&piece);
            view.deltas.extend((part.entries > 0).then_some(piece));
        }
        Ok(Self { view, graph, shape, builder, unprojected_rows: 0 })
    }

    /// Adds one of the set's leaf tables, unless that shows that the graph is not ready.
    pub fn add_table(&mut self, set: Set, table: &Table) -> Result<State> {
        let (reader, generation) = (self.view.reader, self.graph.generations.last());
        let input = TableInput::of(self.shape, set, &table.manifest).ok_or(DAMAGED)?;
        self.unprojected_rows += input.unprojected_rows(generation);
        let state = State::with_unprojected_rows(self.graph, self.unprojected_rows);
        if !matches!(state, State::Ready(_)) {
            return Ok(state);
        }
        let (source, covered) = input.covered_by(generation).unzip();
        let source = source.unwrap_or_else(|| self.new_source());
        let (first, schema) = (covered.map_or(RowId(0), |it| it.next_row), &table.manifest.schema);
        let positions =
            Vec::from_iter(input.columns.iter().filter_map(|column| schema.position(column.number)));
        let (rows, mut item) = (LiveRows::new(reader, table.clone())?, NodeOrEdge::default());
        let before = rows.for_each_from(reader, first, |row| {
            let mut values = SmallVec::<[_; 8]>::new();
            row.for_each_value(reader, schema, &positions, |_, value| values.push(value))?;
            if input.read(&values, &mut item) {
                self.builder.add(&item, SourceRow::new(source, row.id()));
            }
            Ok(())
        })?;
        let has_dead = covered.is_some_and(|covered| covered.dead_rows > 0 || covered.live_rows != before);
        let live_from = if has_dead { first } else { RowId(0) };
        self.view.members[source] = Some(Member { set: position(set), rows: Some(rows), live_from });
        Ok(state)
    }

    fn new_source(&mut self) -> usize {
        self.view.members.push(None);
        self.view.members.len() - 1
    }

    /// Adds a set whose rows come from SQL. The closure that it returns takes each row's keys and weight.
    pub fn add_rows(&mut self, set: Set) -> impl FnMut([Key; 2], f64) {
        let (source, is_edge) = (self.new_source(), matches!(set, Set::Edges(_)));
        self.view.members[source] = Some(Member { set: position(set), rows: None, live_from: RowId(0) });
        move |keys, weight| {
            self.builder.add(&NodeOrEdge { keys, is_edge, weight }, SourceRow::new(source, RowId(0)))
        }
    }

    pub fn finish(self) -> Result<View<'a>> {
        let Self { mut view, mut builder, .. } = self;
        if !builder.entries.is_empty() {
            let own = Piece::open(builder.finish().0.into())?;
            builder.known.push(&own);
            view.deltas.push(own);
        }
        Ok(View { dictionary: builder.known, ..view })
    }
}

fn position(set: Set) -> u16 {
    let (Set::Nodes(at) | Set::Edges(at)) = set;
    at as u16
}

impl View<'_> {
    fn piece(&self, file: FileId) -> Result<Piece> {
        Ok(Piece::open(self.reader.graph_file(&self.snapshot, file)?)?)
    }

    #[inline]
    fn chunk(&self, number: usize) -> Result<Option<&Piece>> {
        let Some(Some((part, cell))) = self.chunks.get(number) else { return Ok(None) };
        match cell.get() {
            None => self.piece(part.file).map(|piece| Some(cell.get_or_init(|| piece))),
            mapped => Ok(mapped),
        }
    }

    /// Prefetches these vertices' links together, which is quicker than a cache miss for each in turn.
    pub(crate) fn prefetch(&self, kind: EntryKind, vertices: impl Iterator<Item = u32>) {
        let chunk = |vertex: u32| self.chunks.get((vertex >> self.chunk_bits) as usize)?.as_ref()?.1.get();
        black_box(
            vertices.fold(0, |all, vertex| all ^ chunk(vertex).map_or(0, |it| it.prefetch(kind, vertex))),
        );
    }

    /// Yields the pieces that can have entries for the vertex.
    #[inline]
    pub(crate) fn pieces(&self, vertex: u32) -> Result<impl Iterator<Item = &Piece>> {
        Ok(self.chunk((vertex >> self.chunk_bits) as usize)?.into_iter().chain(&self.deltas))
    }

    /// The position of an entry's set, if the entry counts.
    #[inline(always)]
    pub(crate) fn set_of(&self, origin: SourceRow) -> Result<Option<u16>> {
        let Some(Some(member)) = self.members.get(origin.source()) else { return Ok(None) };
        let is_live = match &member.rows {
            Some(rows) if origin.row() < member.live_from => rows.contains(self.reader, origin.row())?,
            _ => true,
        };
        Ok(is_live.then_some(member.set))
    }

    /// Returns a vertex's node. It has none if only edges, or dead rows, have its key.
    #[inline]
    pub fn node(&self, vertex: u32) -> Result<Option<Node>> {
        if let Some(Some((PieceInfo { all_nodes: Some((source, count)), .. }, _))) =
            self.chunks.get((vertex >> self.chunk_bits) as usize)
            && let Some(&Some(Member { set, live_from: RowId(0), .. })) = self.members.get(*source)
            && vertex & !(u32::MAX << self.chunk_bits) < *count
        {
            return Ok(Some(Node { vertex, set }));
        }
        Ok(self.node_entry(vertex)?.map(|(set, _)| Node { vertex, set }))
    }

    fn node_entry(&self, vertex: u32) -> Result<Option<(u16, SourceRow)>> {
        for piece in self.pieces(vertex)? {
            for Entry { origin, .. } in piece.entries_of(EntryKind::Node, vertex) {
                if let Some(set) = self.set_of(origin)? {
                    return Ok(Some((set, origin)));
                }
            }
        }
        Ok(None)
    }

    pub fn vertices(&self) -> u32 {
        self.dictionary.len()
    }

    pub fn vertex(&self, key: &[u8]) -> Option<u32> {
        self.dictionary.find(key)
    }

    /// The id of a node whose key came from [`crate::key_of_text`].
    pub fn text_id(&self, node: Node) -> &[u8] {
        self.dictionary.key(node.vertex).get(KEY_HEAD_BYTES..).unwrap_or_default()
    }

    /// The key of a node in the projection, if that is one integer.
    #[inline]
    pub fn integer_id(&self, node: Node) -> i64 {
        self.text_id(node).first_chunk().map_or(0, |&bytes| i64::from_be_bytes(bytes) ^ i64::MIN)
    }

    /// The table and the row of a node in the projection.
    pub fn row(&self, node: Node) -> Result<(&Table, Row)> {
        let (_, origin) = self.node_entry(node.vertex)?.ok_or(DAMAGED)?;
        let member = self.members.get(origin.source()).and_then(Option::as_ref);
        let rows = member.and_then(|member| member.rows.as_ref()).ok_or(DAMAGED)?;
        Ok((rows.table(), rows.get(self.reader, origin.row())?))
    }

    /// The edges whose weight is negative or NaN, live or not.
    pub(crate) fn invalid_edges(&self) -> Result<impl Iterator<Item = Entry>> {
        let marked = (0..self.chunks.len())
            .filter(|&at| self.chunks[at].as_ref().is_some_and(|it| it.0.has_invalid_weight));
        let chunks = marked.map(|at| self.chunk(at)).collect::<Result<Vec<_>>>()?;
        Ok(chunks.into_iter().flatten().chain(&self.deltas).flat_map(Piece::invalid_weights))
    }

    pub(crate) fn check_interrupts(&self) {
        self.reader.check_interrupts();
    }
}
