//! Sorts statements by their kind. Only the kinds that are listed here can go to a node.

use pg_query::{
    Node, NodeEnum,
    protobuf::{
        AExprKind, BoolExprType, DeclareCursorStmt, SelectStmt, TransactionStmt, TransactionStmtKind,
        VariableSetKind, VariableSetStmt, a_const::Val,
    },
};
use tailrace_model::proxy::Reason;

use super::{Analysis, Effects, Flags, Step};

/// `CURSOR_OPT_HOLD` in PostgreSQL's source.
const WITH_HOLD: i32 = 0x20;
/// So that a parameter's number is one digit.
const MAX_KEYS: usize = 9;

/// Classifies a statement, and adds its effects to the analysis.
pub(super) fn step(statement: &NodeEnum, analysis: &mut Analysis) -> Step {
    use NodeEnum as N;
    let write = |flags| (Step::Primary(Reason::Write), Flags::DATA | flags);
    let state = |flags| (Step::Primary(Reason::SessionState), flags);
    let (step, flags) = match statement {
        N::SelectStmt(select) => match obstacle(select) {
            None => (Step::Read, Flags::DATA),
            Some(Reason::Write) if makes_a_table(select) => write(Flags::OBJECTS),
            Some(reason) => (Step::Primary(reason), Flags::DATA),
        },
        N::ExplainStmt(explain) => return inner(&explain.query, analysis),
        N::CopyStmt(copy) => {
            analysis.is_barrier |= copy.is_from;
            match &copy.query {
                _ if copy.is_from || copy.is_program || !copy.filename.is_empty() => write(Flags::NONE),
                Some(_) => return inner(&copy.query, analysis),
                None => (Step::Read, Flags::DATA),
            }
        }
        N::DeclareCursorStmt(cursor) => return declare(cursor, analysis),
        N::FetchStmt(_) => (Step::Cursor, Flags::DATA),
        N::ClosePortalStmt(_) => (Step::Cursor, Flags::RELEASES),
        N::VariableShowStmt(_) => (Step::Show, Flags::NONE),
        N::VariableSetStmt(statement) => (set(statement, &mut analysis.effects), Flags::NONE),
        N::TransactionStmt(statement) => transaction(statement),
        N::DeallocateStmt(statement) => {
            analysis.is_barrier = true;
            analysis.deallocates.extend((!statement.isall).then(|| statement.name.clone()));
            (Step::Neutral, Flags::RELEASES)
        }
        N::DiscardStmt(_) => {
            analysis.is_barrier = true;
            state(Flags::SETTINGS | Flags::OBJECTS)
        }
        N::InsertStmt(_) | N::UpdateStmt(_) | N::DeleteStmt(_) | N::MergeStmt(_) | N::TruncateStmt(_) => {
            write(Flags::NONE)
        }
        N::LockStmt(_) | N::NotifyStmt(_) | N::ConstraintsSetStmt(_) => write(Flags::NONE),
        N::VacuumStmt(_) => write(Flags::CODE),
        N::ListenStmt(_) | N::UnlistenStmt(_) | N::PrepareStmt(_) => state(Flags::OBJECTS),
        N::ExecuteStmt(statement) => {
            analysis.executes.push(statement.name.clone());
            state(Flags::DATA)
        }
        N::LoadStmt(_) => state(Flags::HIDDEN),
        N::CallStmt(_) | N::DoStmt(_) => write(Flags::NONE),
        _ => write(Flags::OBJECTS),
    };
    analysis.effects.raise(flags);
    step
}

fn inner(statement: &Option<Box<Node>>, analysis: &mut Analysis) -> Step {
    let statement = statement.as_ref().and_then(|it| it.node.as_ref());
    statement.map_or(Step::Primary(Reason::Unparsed), |statement| step(statement, analysis))
}

/// `INTO` hangs on the leftmost `SELECT` of a set operation.
fn makes_a_table(select: &SelectStmt) -> bool {
    select.into_clause.is_some() || select.larg.as_deref().is_some_and(makes_a_table)
}

/// Returns why a `SELECT` needs the primary, as far as its top level shows. A node finds the deeper reasons.
fn obstacle(select: &SelectStmt) -> Option<Reason> {
    let writes = |cte: &Node| match &cte.node {
        Some(NodeEnum::CommonTableExpr(cte)) => {
            !matches!(cte.ctequery.as_ref().and_then(|it| it.node.as_ref()), Some(NodeEnum::SelectStmt(_)))
        }
        _ => true,
    };
    if select.into_clause.is_some() || select.with_clause.iter().flat_map(|with| &with.ctes).any(writes) {
        Some(Reason::Write)
    } else if !select.locking_clause.is_empty() {
        Some(Reason::RowLock)
    } else {
        select.larg.as_deref().and_then(obstacle)
    }
}

/// For a `SELECT` from one table whose condition is equalities of columns, where the constants in those begin.
pub(super) fn key_constants(statement: &Node) -> Option<Vec<i32>> {
    let NodeEnum::SelectStmt(select) = statement.node.as_ref()? else { return None };
    let ([Node { node: Some(NodeEnum::RangeVar(_)) }], Some(condition)) =
        (&select.from_clause[..], &select.where_clause)
    else {
        return None;
    };
    let parts = match condition.node.as_ref()? {
        NodeEnum::BoolExpr(all) if all.boolop() == BoolExprType::AndExpr => &all.args[..],
        _ => std::slice::from_ref(&**condition),
    };
    let mut starts = Vec::new();
    for part in parts {
        let NodeEnum::AExpr(equality) = part.node.as_ref()? else { return None };
        let is_equality = equality.kind() == AExprKind::AexprOp
            && matches!(&equality.name[..], [name] if name.node.as_ref().and_then(string) == Some("="));
        match (equality.lexpr.as_ref()?.node.as_ref()?, equality.rexpr.as_ref()?.node.as_ref()?) {
            (NodeEnum::ColumnRef(_), NodeEnum::AConst(constant)) if is_equality => {
                starts.push(constant.location)
            }
            (NodeEnum::ColumnRef(_), NodeEnum::ParamRef(_)) if is_equality => {}
            _ => return None,
        }
    }
    (starts.len() <= MAX_KEYS).then_some(starts)
}

fn declare(cursor: &DeclareCursorStmt, analysis: &mut Analysis) -> Step {
    match inner(&cursor.query, analysis) {
        _ if cursor.options & WITH_HOLD != 0 => {
            analysis.effects.raise(Flags::OBJECTS);
            Step::Primary(Reason::SessionState)
        }
        Step::Read => Step::Cursor,
        other => other,
    }
}

fn set(statement: &VariableSetStmt, effects: &mut Effects) -> Step {
    let name = statement.name.to_ascii_lowercase();
    match statement.kind() {
        VariableSetKind::VarSetMulti if name == "transaction" => return Step::Control,
        VariableSetKind::VarSetMulti | VariableSetKind::VarResetAll => {}
        _ => effects.sets(&name),
    }
    if !statement.is_local {
        effects.raise(Flags::SETTINGS);
    }
    if statement.is_local && !name.starts_with("tailrace.") {
        Step::Control
    } else {
        Step::Primary(Reason::Setting)
    }
}

fn transaction(statement: &TransactionStmt) -> (Step, Flags) {
    use TransactionStmtKind::*;
    match statement.kind() {
        TransStmtBegin | TransStmtStart => {
            let last =
                |wanted| statement.options.iter().filter_map(option).rfind(|(name, _)| *name == wanted);
            let read_only = last("transaction_read_only").map(|(_, value)| match value {
                NodeEnum::AConst(constant) => matches!(&constant.val, Some(Val::Ival(it)) if it.ival != 0),
                _ => false,
            });
            match last("transaction_isolation").and_then(|(_, value)| string(value)) {
                Some("serializable") => (Step::Primary(Reason::Transaction), Flags::NONE),
                _ => (Step::Begin { read_only }, Flags::NONE),
            }
        }
        // A commit is when others can see the transaction's writes, and when its deferred triggers fire.
        TransStmtCommit => (Step::End, Flags::DATA),
        TransStmtRollback => (Step::End, Flags::NONE),
        TransStmtSavepoint | TransStmtRelease | TransStmtRollbackTo => (Step::Control, Flags::NONE),
        TransStmtPrepare | TransStmtCommitPrepared | TransStmtRollbackPrepared | Undefined => {
            (Step::Primary(Reason::Write), Flags::DATA)
        }
    }
}

fn option(node: &Node) -> Option<(&str, &NodeEnum)> {
    match node.node.as_ref()? {
        NodeEnum::DefElem(option) => Some((&option.defname, option.arg.as_ref()?.node.as_ref()?)),
        _ => None,
    }
}

fn string(node: &NodeEnum) -> Option<&str> {
    match node {
        NodeEnum::String(text) => Some(&text.sval),
        NodeEnum::AConst(constant) => match constant.val.as_ref()? {
            Val::Sval(text) => Some(&text.sval),
            _ => None,
        },
        _ => None,
    }
}
