//! Functions that run queries of their own, while the outer one is planned, prunes partitions or reads rows.

use super::{dice::Dice, draw::Draw, shapes::Select};

pub const SHAPE: &str = "nested";

/// Each returns its argument, provided that its own query finds the rows that it must.
pub const FUNCTIONS: &str = "
    CREATE FUNCTION after_scan(anyelement) RETURNS anyelement STABLE PARALLEL SAFE LANGUAGE sql
    AS 'SELECT $1 FROM few WHERE id % 2 = 0 LIMIT 1';
    CREATE FUNCTION after_join(anyelement) RETURNS anyelement STABLE PARALLEL SAFE LANGUAGE plpgsql
    SET enable_hashjoin = on SET enable_nestloop = off SET enable_mergejoin = off AS $$ BEGIN
      RETURN CASE WHEN (SELECT count(*) FROM few a JOIN few b USING (id)) = (SELECT count(*) FROM few) THEN $1 END;
    END $$;
    CREATE FUNCTION after_error(anyelement) RETURNS anyelement STABLE LANGUAGE plpgsql AS $$
    DECLARE c refcursor; first int; second int;
    BEGIN
      OPEN c FOR SELECT id FROM few ORDER BY id; FETCH c INTO first;
      BEGIN
        PERFORM 1 / (a.id - b.id) FROM few a JOIN few b USING (id);
      EXCEPTION WHEN division_by_zero THEN
        FETCH c INTO second; FETCH PRIOR FROM c INTO second;
      END;
      CLOSE c;
      RETURN CASE WHEN first = second THEN $1 END;
    END $$;";

const ALL: [&str; 3] = ["after_scan", "after_join", "after_error"];

pub fn is_in(sql: &str) -> bool {
    ALL.iter().any(|function| sql.contains(function))
}

impl Draw<'_> {
    /// A join, and before, after or within it a scan whose partitions a function chooses.
    pub fn nested(&mut self) -> Select {
        // The last keeps a plan from being parallel.
        let function = self.one_of(&[ALL[0], ALL[0], ALL[1], ALL[1], ALL[2]]);
        let pruned = format!("ranges WHERE ranges.id = {function}({})", 1 + self.below(700));
        let mut input = self.joined(2, usize::MAX);
        input.conditions.truncate(1);
        let joined = input.sql();
        let mut parts = match self.below(3) {
            0 => vec![format!("SELECT count(*) FROM (SELECT {joined}) joined, {pruned}")],
            _ => vec![format!("SELECT count(*) {joined}"), format!("SELECT sum(id) FROM {pruned}")],
        };
        if self.one_in(2) {
            parts.push(format!("SELECT sum({function}(id)) FROM few WHERE id < 9"));
        }
        let first = self.below(parts.len());
        parts.rotate_left(first);
        Select::new(parts.join(" UNION ALL "), parts.len())
    }
}
