use serde::{Deserialize, Serialize};

/// A type that a user defined, or a table's row type that some column nests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UserType {
    pub id: u32,
    pub namespace_id: u32,
    pub name: String,
    pub form: TypeForm,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TypeForm {
    /// Each label with its OID, in the enum's order.
    Enum(Vec<(u32, String)>),
    /// Each field that is not dropped: its attribute number, name and type.
    Composite(Vec<(i16, String, u32)>),
    /// With the type that it is over.
    Domain(u32),
    /// With its subtype.
    Range(u32),
}

impl TypeForm {
    /// Whether values that were sent in this form read the same under a later one.
    /// An enum is sent as its label, and a composite as its fields in order.
    pub fn is_readable_as(&self, later: &Self) -> bool {
        let layout = |(number, _, type_oid): &(i16, String, u32)| (*number, *type_oid);
        match (self, later) {
            (Self::Enum(labels), Self::Enum(later)) => labels.iter().all(|label| later.contains(label)),
            (Self::Composite(fields), Self::Composite(later)) => {
                fields.iter().map(layout).eq(later.iter().map(layout))
            }
            _ => self == later,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_labels_and_field_names_leave_stored_values_readable() {
        let labels = |labels: &[(u32, &str)]| {
            TypeForm::Enum(labels.iter().map(|&(id, label)| (id, label.into())).collect())
        };
        assert!(labels(&[(1, "a")]).is_readable_as(&labels(&[(2, "b"), (1, "a")])));
        assert!(!labels(&[(1, "a"), (2, "b")]).is_readable_as(&labels(&[(1, "b"), (2, "a")])));
        let field = |number, name: &str| TypeForm::Composite(vec![(number, name.into(), 23)]);
        assert!(field(1, "a").is_readable_as(&field(1, "b")));
        assert!(!field(1, "a").is_readable_as(&field(2, "a")));
    }
}
