//! Turns the cells of rows into Arrow columns.

use std::sync::Arc;

use arrow_array::{
    ArrayRef,
    builder::{
        BinaryBuilder, BooleanBuilder, FixedSizeBinaryBuilder, Float32Builder, Float64Builder, Int16Builder,
        Int32Builder, Int64Builder,
    },
};
use tailrace_model::{
    Encoding,
    row::{Cell, MalformedRow},
};

use crate::Result;

pub(crate) enum ColumnBuilder {
    Bool(BooleanBuilder),
    Int16(Int16Builder),
    Int32(Int32Builder),
    Int64(Int64Builder),
    Float32(Float32Builder),
    Float64(Float64Builder),
    Uuid(FixedSizeBinaryBuilder),
    Bytes(BinaryBuilder),
}

impl ColumnBuilder {
    pub(crate) fn new(encoding: Encoding) -> Self {
        // Dates and timestamps stay integers: Arrow's epoch cannot hold all of PostgreSQL's values.
        match encoding {
            Encoding::Bool => Self::Bool(BooleanBuilder::new()),
            Encoding::Int16 => Self::Int16(Int16Builder::new()),
            Encoding::Int32 | Encoding::Date => Self::Int32(Int32Builder::new()),
            Encoding::Int64 | Encoding::Timestamp => Self::Int64(Int64Builder::new()),
            Encoding::Float32 => Self::Float32(Float32Builder::new()),
            Encoding::Float64 => Self::Float64(Float64Builder::new()),
            Encoding::Uuid => Self::Uuid(FixedSizeBinaryBuilder::new(16)),
            Encoding::String | Encoding::Bytea | Encoding::Binary | Encoding::Text => {
                Self::Bytes(BinaryBuilder::new())
            }
        }
    }

    pub(crate) fn push(&mut self, cell: Cell<'_>) -> Result<()> {
        match self {
            Self::Bool(column) => column.append_option(fixed(cell)?.map(|[byte]| byte != 0)),
            Self::Int16(column) => column.append_option(fixed(cell)?.map(i16::from_be_bytes)),
            Self::Int32(column) => column.append_option(fixed(cell)?.map(i32::from_be_bytes)),
            Self::Int64(column) => column.append_option(fixed(cell)?.map(i64::from_be_bytes)),
            Self::Float32(column) => column.append_option(fixed(cell)?.map(f32::from_be_bytes)),
            Self::Float64(column) => column.append_option(fixed(cell)?.map(f64::from_be_bytes)),
            Self::Uuid(column) => match cell {
                Some(value) => column.append_value(value)?,
                None => column.append_null(),
            },
            Self::Bytes(column) => column.append_option(cell),
        }
        Ok(())
    }

    /// Takes the values pushed so far.
    pub(crate) fn finish(&mut self) -> ArrayRef {
        match self {
            Self::Bool(column) => Arc::new(column.finish()),
            Self::Int16(column) => Arc::new(column.finish()),
            Self::Int32(column) => Arc::new(column.finish()),
            Self::Int64(column) => Arc::new(column.finish()),
            Self::Float32(column) => Arc::new(column.finish()),
            Self::Float64(column) => Arc::new(column.finish()),
            Self::Uuid(column) => Arc::new(column.finish()),
            Self::Bytes(column) => Arc::new(column.finish()),
        }
    }
}

fn fixed<const WIDTH: usize>(cell: Cell<'_>) -> Result<Option<[u8; WIDTH]>> {
    Ok(cell.map(|value| value.try_into().map_err(|_| MalformedRow)).transpose()?)
}
