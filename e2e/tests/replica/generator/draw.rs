use rand::{RngExt, rngs::StdRng, seq::IteratorRandom};

use super::objects::Object;

/// Most rows have an id below this.
pub const IDS: u32 = 120;

/// The random choices for one statement. A choice among nothing gives `None`, and another statement is drawn.
pub struct Draw<'a> {
    pub random: &'a mut StdRng,
    pub objects: &'a [Object],
    /// Counts the names given out.
    pub serial: &'a mut u32,
    pub seed: u64,
    pub superuser: bool,
    pub in_transaction: bool,
}

impl<'a> Draw<'a> {
    pub fn below(&mut self, end: u32) -> u32 {
        self.random.random_range(0..end)
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.below(times) == 0
    }

    pub fn one_of<T>(&mut self, choices: impl IntoIterator<Item = T>) -> T {
        choices.into_iter().choose(self.random).expect("the choices are written out")
    }

    /// The text once in so many times, and otherwise nothing.
    pub fn maybe(&mut self, times: u32, text: &'static str) -> &'static str {
        if self.one_in(times) { text } else { "" }
    }

    pub fn number(&mut self) -> u32 {
        *self.serial += 1;
        *self.serial
    }

    pub fn name(&mut self, prefix: &str) -> String {
        let number = self.number();
        if self.one_in(8) { format!(r#""{prefix}{number} É'""x""#) } else { format!("{prefix}{number}") }
    }

    /// For schemas and roles, which tell their seed.
    pub fn global_name(&mut self, prefix: &str) -> String {
        self.name(&format!("{prefix}{}_", self.seed))
    }

    pub fn qualified_name(&mut self, prefix: &str) -> Option<String> {
        Some(format!("{}.{}", self.any("schema")?.name, self.name(prefix)))
    }

    /// The role that is no superuser, and runs a share of the statements.
    pub fn team(&self) -> String {
        format!("team{}", self.seed)
    }

    pub fn find(&mut self, kind: &str, fits: impl Fn(&Object) -> bool) -> Option<&'a Object> {
        self.objects.iter().filter(|object| object.kind == kind && fits(object)).choose(self.random)
    }

    pub fn any(&mut self, kind: &str) -> Option<&'a Object> {
        self.find(kind, |_| true)
    }

    /// One that this session may alter, and seldom one that another's transaction is using.
    pub fn own_where(&mut self, kind: &str, fits: impl Fn(&Object) -> bool) -> Option<&'a Object> {
        let bold = self.one_in(20);
        self.find(kind, |object| !object.is("alien") && (bold || !object.is("used")) && fits(object))
    }

    pub fn own(&mut self, kind: &str) -> Option<&'a Object> {
        self.own_where(kind, |_| true)
    }

    /// A table whose rows this session can use, and the name of its id column.
    pub fn usable(&mut self, fits: impl Fn(&Object) -> bool) -> Option<(&'a Object, &'a str)> {
        let table = self.find("table", |table| !table.is("alien") && !table.is("locked") && fits(table))?;
        Some((table, self.id(table)?))
    }

    pub fn parts(&self, kind: &str, parent: &str) -> Vec<&'a Object> {
        self.objects.iter().filter(|part| part.kind == kind && part.parent == parent).collect()
    }

    pub fn part(&mut self, kind: &str, of: &Object, fits: impl Fn(&Object) -> bool) -> Option<&'a Object> {
        self.find(kind, |part| part.parent == of.name && fits(part))
    }

    /// Rows are chosen by this column alone, and their values derive from it. So what a statement does never
    /// depends on the order in which rows lie, which differs between the primary and its twin.
    pub fn id(&self, table: &Object) -> Option<&'a str> {
        Some(&self.parts("column", &table.name).into_iter().find(|column| column.is_named("id"))?.name)
    }
}
