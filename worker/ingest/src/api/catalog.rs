//! The gRPC service that answers questions about the catalog's versions.

use std::collections::BTreeMap;

use tailrace_model::{Column, IndexPart, IndexSchema, TableId, TypeForm, Version};
use tailrace_proto::{
    self as proto, catalog_server, exists_response::Range, get_roots_response as manifests,
    get_user_type_response as user_type, index_definition, schema_change::Kind,
};
use tailrace_store::Contents;
use tonic::{Request, Status};

use super::{Api, Reply, internal};
use crate::{
    catalog::{Change, ChangeKind, IndexName, IndexState, Stamp, View},
    epoch::Epoch,
};

const FILES_PER_PAGE: u32 = 10_000;
const CHANGES_PER_PAGE: usize = 1000;

#[tonic::async_trait]
impl catalog_server::Catalog for Api {
    async fn ping(&self, _: Request<proto::PingRequest>) -> Reply<proto::PingResponse> {
        self.blocking(|epoch| {
            let (oldest, newest) = epoch.catalog.retained().map_err(internal)?.unwrap_or_default();
            Ok(proto::PingResponse { oldest_xid: oldest.0, newest_xid: newest.0 })
        })
        .await
    }

    async fn get_roots(&self, request: Request<proto::GetRootsRequest>) -> Reply<proto::GetRootsResponse> {
        let proto::GetRootsRequest { table_id, xid: version, cursor, page_size } = request.into_inner();
        let page_size = if page_size == 0 { FILES_PER_PAGE } else { page_size.min(FILES_PER_PAGE) };
        self.blocking(move |epoch| {
            let (view, id) = (view(epoch, version)?, TableId(table_id));
            let manifest =
                view.manifest(id).map_err(internal)?.ok_or_else(|| absent("table", table_id, &view))?;
            let mut next_cursor = 0;
            let contents = match manifest.contents {
                Contents::Rows(rows) => {
                    let stats = view.stats(id).map_err(internal)?.unwrap_or_default();
                    let files = rows.read_files(&epoch.files).map_err(internal)?;
                    let mut rest = files.into_iter().skip(cursor as usize).map(|name| name.to_string());
                    let files = rest.by_ref().take(page_size as usize).collect();
                    next_cursor = rest.next().map_or(0, |_| cursor + page_size);
                    manifests::Contents::Rows(proto::StoredRows {
                        storage_id: rows.storage.0,
                        copy_id: rows.copy.0,
                        live_rows: stats.live_rows,
                        next_row_id: stats.next_row.0,
                        files,
                    })
                }
                Contents::Copying(why) => manifests::Contents::Copying(why),
                Contents::Failed(error) => manifests::Contents::Failed(error),
                Contents::Excluded => manifests::Contents::Excluded(true),
            };
            Ok(proto::GetRootsResponse {
                version: catalog_version(view.stamp),
                contents: Some(contents),
                next_cursor,
            })
        })
        .await
    }

    async fn get_stored_root(
        &self,
        request: Request<proto::GetStoredRootRequest>,
    ) -> Reply<proto::GetStoredRootResponse> {
        let proto::GetStoredRootRequest { table_id, xid: version } = request.into_inner();
        self.blocking(move |epoch| {
            let view = view(epoch, version)?;
            let manifest = view.encoded_manifest(TableId(table_id)).map_err(internal)?;
            let manifest = manifest.ok_or_else(|| absent("table", table_id, &view))?;
            Ok(proto::GetStoredRootResponse { root: manifest.into() })
        })
        .await
    }

    async fn get_schema(&self, request: Request<proto::GetSchemaRequest>) -> Reply<proto::GetSchemaResponse> {
        let proto::GetSchemaRequest { table_id, xid: version } = request.into_inner();
        self.blocking(move |epoch| {
            let view = view(epoch, version)?;
            Ok(proto::GetSchemaResponse {
                version: catalog_version(view.stamp),
                table: Some(table(&view, table_id)?),
            })
        })
        .await
    }

    async fn get_target_schema(
        &self,
        request: Request<proto::GetTargetSchemaRequest>,
    ) -> Reply<proto::GetTargetSchemaResponse> {
        let proto::GetTargetSchemaRequest { table_id, xid: version, target_xid: target_version } =
            request.into_inner();
        self.blocking(move |epoch| {
            // The target first, so that the view has everything up to it.
            let target = view(epoch, target_version)?.stamp;
            let view =
                view(epoch, if (version, target_version) == (0, 0) { target.version.0 } else { version })?;
            if target.version < view.stamp.version {
                return Err(Status::invalid_argument("target_xid must not be before xid"));
            }
            let (changes, next_xid) =
                view.changes(TableId(table_id), target.version, CHANGES_PER_PAGE).map_err(internal)?;
            Ok(proto::GetTargetSchemaResponse {
                version: catalog_version(view.stamp),
                target_version: catalog_version(target),
                table: Some(table(&view, table_id)?),
                changes: changes.into_iter().map(change).collect(),
                next_xid: next_xid.unwrap_or_default().0,
            })
        })
        .await
    }

    async fn exists(&self, request: Request<proto::ExistsRequest>) -> Reply<proto::ExistsResponse> {
        let proto::ExistsRequest { table_id, xid: version } = request.into_inner();
        self.blocking(move |epoch| {
            let view = view(epoch, version)?;
            let (ranges, version) =
                (view.existence(TableId(table_id)).map_err(internal)?, view.stamp.version);
            let exists = ranges
                .iter()
                .any(|(from, until)| from.version <= version && until.is_none_or(|it| version < it.version));
            let range = |(from, until): (_, Option<_>)| Range {
                from: catalog_version(from),
                until: until.and_then(catalog_version),
            };
            let ranges = ranges.into_iter().map(range).collect();
            Ok(proto::ExistsResponse { version: catalog_version(view.stamp), exists, ranges })
        })
        .await
    }

    async fn get_user_type(
        &self,
        request: Request<proto::GetUserTypeRequest>,
    ) -> Reply<proto::GetUserTypeResponse> {
        let proto::GetUserTypeRequest { type_id, xid: version } = request.into_inner();
        self.blocking(move |epoch| {
            let view = view(epoch, version)?;
            let found = view.user_type(type_id).map_err(internal)?;
            let found = found.ok_or_else(|| absent("user type", type_id, &view))?;
            Ok(proto::GetUserTypeResponse {
                version: catalog_version(view.stamp),
                namespace_id: found.namespace_id,
                namespace: view.namespace(found.namespace_id).map_err(internal)?.unwrap_or_default(),
                name: found.name,
                form: Some(form(found.form)),
            })
        })
        .await
    }
}

fn view(epoch: &Epoch, version: u64) -> Result<View<'_>, Status> {
    let catalog = &epoch.catalog;
    let retained = catalog.retained().map_err(internal)?;
    let (oldest, newest) =
        retained.ok_or_else(|| Status::unavailable("the primary's schema has not been read yet"))?;
    let version = if version == 0 { newest } else { Version(version) };
    // Commits since the last checkpoint are versions too.
    if version > newest && version > epoch.applied().version {
        return Err(Status::out_of_range(format!("the replica has not reached version {version}")));
    }
    catalog.view(version).map_err(internal)?.ok_or_else(|| {
        Status::out_of_range(format!("version {version} is no longer retained: the oldest is {oldest}"))
    })
}

fn absent(kind: &str, id: u32, view: &View<'_>) -> Status {
    Status::not_found(format!("version {} has no {kind} with the OID {id}", view.stamp.version))
}

fn catalog_version(stamp: Stamp) -> Option<proto::CatalogVersion> {
    Some(proto::CatalogVersion { xid: stamp.version.0, lsn: stamp.lsn.0 })
}

fn table(view: &View<'_>, id: u32) -> Result<proto::TableDefinition, Status> {
    let schema = view.schema(TableId(id)).map_err(internal)?.ok_or_else(|| absent("table", id, view))?;
    let mut live: BTreeMap<_, _> = schema.indexes.into_iter().map(|index| (index.id, index.parts)).collect();
    let indexes = view.index_names(schema.id).map_err(internal)?.into_iter().map(|(id, name)| {
        let IndexName { name, unique, state, unusable } = name;
        let state = match state {
            IndexState::NotReady => index_definition::State::NotReady,
            IndexState::Ready => index_definition::State::Ready,
            IndexState::BeingDeleted => index_definition::State::BeingDeleted,
            IndexState::Deleted => index_definition::State::Deleted,
        };
        let parts = parts(live.remove(&id).unwrap_or_default());
        proto::IndexDefinition { id, name, unique, state: state.into(), unusable, parts }
    });
    Ok(proto::TableDefinition {
        id,
        namespace_id: schema.namespace_id,
        namespace: schema.namespace,
        name: schema.name,
        columns: schema.columns.into_iter().map(column).collect(),
        identity: schema.identity.into_iter().map(i32::from).collect(),
        indexes: indexes.collect(),
    })
}

fn column(column: Column) -> proto::ColumnDefinition {
    proto::ColumnDefinition {
        number: column.number.into(),
        name: column.name,
        type_id: column.type_oid,
        base_type_id: column.base_type,
        nullable: column.nullable,
        generated: column.generated,
        missing: column.missing.map(Into::into),
    }
}

fn parts(parts: Vec<IndexPart>) -> Vec<index_definition::Part> {
    let part = |part: IndexPart| index_definition::Part {
        column: part.column.into(),
        descending: part.descending,
        nulls_first: part.nulls_first,
    };
    parts.into_iter().map(part).collect()
}

fn change((stamp, change): (Stamp, Change)) -> proto::SchemaChange {
    let kind = match change.kind {
        ChangeKind::NewTable => Kind::NewTable,
        ChangeKind::RenameTable => Kind::RenameTable,
        ChangeKind::DropTable => Kind::DropTable,
        ChangeKind::NewColumn => Kind::NewColumn,
        ChangeKind::RemoveColumn => Kind::RemoveColumn,
        ChangeKind::NameChange => Kind::NameChange,
        ChangeKind::NullableChange => Kind::NullableChange,
        ChangeKind::TypeChange => Kind::TypeChange,
        ChangeKind::Resync => Kind::Resync,
        ChangeKind::NewIndex => Kind::NewIndex,
        ChangeKind::DropIndex => Kind::DropIndex,
    };
    let index = |index: IndexSchema| proto::IndexDefinition {
        id: index.id,
        name: index.name,
        unique: index.unique,
        state: index_definition::State::Unspecified.into(),
        unusable: index.unsupported,
        parts: parts(index.parts),
    };
    proto::SchemaChange {
        version: catalog_version(stamp),
        kind: kind.into(),
        column: change.column.map(column),
        index: change.index.map(index),
        detail: change.detail,
    }
}

fn form(form: TypeForm) -> user_type::Form {
    match form {
        TypeForm::Enum(labels) => user_type::Form::Enumeration(user_type::Enum {
            labels: labels.into_iter().map(|(id, name)| user_type::Label { id, name }).collect(),
        }),
        TypeForm::Composite(fields) => {
            let field =
                |(number, name, type_id)| user_type::Field { number: i32::from(number), name, type_id };
            user_type::Form::Composite(user_type::Composite {
                fields: fields.into_iter().map(field).collect(),
            })
        }
        TypeForm::Domain(base) => user_type::Form::DomainOver(base),
        TypeForm::Range(subtype) => user_type::Form::RangeOf(subtype),
    }
}
