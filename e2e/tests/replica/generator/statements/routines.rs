use super::rename_move_or_drop;
use crate::generator::draw::Draw;

pub fn function(draw: &mut Draw) -> Option<String> {
    let step = draw.below(9);
    let body = draw.one_of([
        format!("RETURN n + {step}"),
        format!("LANGUAGE sql AS 'SELECT n - {step}'"),
        format!("LANGUAGE plpgsql AS 'BEGIN RETURN n % 7 + {step}; END'"),
    ]);
    let name = match (draw.own("function"), draw.below(4)) {
        (Some(old), 0) => return rename_move_or_drop(draw, "FUNCTION", &old.name, "fn"),
        (Some(old), 1) => return Some(format!("ALTER FUNCTION {} COST {}", old.name, step + 1)),
        (Some(old), 2) => old.name.clone(),
        _ => draw.qualified_name("fn")?,
    };
    Some(format!("CREATE OR REPLACE FUNCTION {name}(n int) RETURNS int IMMUTABLE {body}"))
}

pub fn operator(draw: &mut Draw) -> Option<String> {
    let schema = &draw.any("schema")?.name;
    Some(match (draw.own("operator"), draw.below(3)) {
        (Some(old), 0) => format!("DROP OPERATOR {} CASCADE", old.name),
        (Some(old), 1) => format!("ALTER OPERATOR {} SET SCHEMA {schema}", old.name),
        _ => {
            let symbol = format!("<#{:b}", draw.number()).replace('0', "<").replace('1', ">");
            format!(
                "CREATE OPERATOR {schema}.{symbol} (rightarg = int, function = {}); \
                 CREATE VIEW {} AS SELECT OPERATOR({schema}.{symbol}) 5 AS c",
                draw.any("function")?.name,
                draw.qualified_name("v")?
            )
        }
    })
}

pub fn rule(draw: &mut Draw) -> Option<String> {
    let name = draw.name("u");
    Some(match (draw.any("rule"), draw.below(5)) {
        (Some(old), 0) => format!("DROP RULE {} ON {}", old.name, old.parent),
        (Some(old), 1) => format!("ALTER RULE {} ON {} RENAME TO {name}", old.name, old.parent),
        (Some(old), 2) => format!("ALTER TABLE {} DISABLE RULE {}", old.parent, old.name),
        _ => format!("CREATE RULE {name} AS ON DELETE TO {} DO ALSO NOTHING", draw.own("table")?.name),
    })
}

pub fn trigger(draw: &mut Draw) -> Option<String> {
    let (name, switch) = (draw.name("g"), draw.one_of(["DISABLE", "ENABLE ALWAYS", "ENABLE REPLICA"]));
    Some(match (draw.any("trigger"), draw.below(5)) {
        (Some(old), 0) => format!("DROP TRIGGER {} ON {}", old.name, old.parent),
        (Some(old), 1) => format!("ALTER TRIGGER {} ON {} RENAME TO {name}", old.name, old.parent),
        (Some(old), 2) => format!("ALTER TABLE {} {switch} TRIGGER {}", old.parent, old.name),
        _ => format!(
            "CREATE TRIGGER {name} BEFORE INSERT OR UPDATE ON {} FOR EACH ROW EXECUTE FUNCTION public.pass()",
            draw.own("table")?.name
        ),
    })
}
