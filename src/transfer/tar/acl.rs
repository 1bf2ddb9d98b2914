//! POSIX ACLs: Linux's attribute, which snapshots hold, and the text that tar programs exchange.

use super::pax::decimal;
use crate::base::text::show;
use crate::fs::Owners;
use crate::snapshot::{Meta, Owner};

/// The attribute and the pax key of the access ACL, and of a folder's default ACL.
pub(super) const NAMES: [(&[u8], &[u8]); 2] = [
    (b"system.posix_acl_access", b"SCHILY.acl.access"),
    (b"system.posix_acl_default", b"SCHILY.acl.default"),
];

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;
const OWNER: u16 = 1;
const USER: u16 = 2;
const OWNING_GROUP: u16 = 4;
const GROUP: u16 = 8;
const MASK: u16 = 16;
const OTHER: u16 = 32;
const RIGHTS: [(u16, char); 3] = [(4, 'r'), (2, 'w'), (1, 'x')];

/// `None` if the attribute is no ACL.
pub(super) fn to_text(attribute: &[u8]) -> Option<String> {
    let (entries, []) = attribute.strip_prefix(&VERSION)?.as_chunks::<8>() else {
        return None;
    };
    let spell = |entry: &[u8; 8]| {
        let [tag, rights] = [0, 2].map(|at| u16::from_le_bytes([entry[at], entry[at + 1]]));
        let id = u32::from_le_bytes(*entry.last_chunk()?);
        let who = match tag {
            OWNER => "user:".to_owned(),
            USER => format!("user:{id}"),
            OWNING_GROUP => "group:".to_owned(),
            GROUP => format!("group:{id}"),
            MASK => "mask:".to_owned(),
            OTHER => "other:".to_owned(),
            _ => return None,
        };
        let letters = RIGHTS.map(|(bit, letter)| if rights & bit == 0 { '-' } else { letter });
        Some(format!("{who}:{}", String::from_iter(letters)))
    };
    let entries: Vec<String> = entries.iter().map(spell).collect::<Option<_>>()?;
    Some(entries.join(","))
}

/// An ACL that was read from text.
#[derive(Default)]
pub(super) struct Acl {
    /// Each one's tag, id and rights, in the order that Linux demands.
    entries: Vec<(u16, u32, u16)>,
    /// The names that have no id on this machine, safe to print. Their entries are left out.
    pub(super) strangers: Vec<String>,
}

impl Acl {
    /// Reads entries of the form `user:NAME:rwx`, to which bsdtar adds `:ID`.
    pub(super) fn parse(text: &[u8], owners: &Owners) -> Option<Self> {
        let mut acl = Self::default();
        let lines = text.split(|&byte| byte == b'\n');
        let uncommented = lines.filter_map(|line| line.split(|&byte| byte == b'#').next());
        let entries = uncommented.flat_map(|line| line.split(|&byte| byte == b','));
        for entry in entries
            .map(<[u8]>::trim_ascii)
            .filter(|entry| !entry.is_empty())
        {
            let entry = entry.strip_prefix(b"default:").unwrap_or(entry);
            let fields: Vec<&[u8]> = entry.splitn(4, |&byte| byte == b':').collect();
            let (sort, name, letters, id) = match fields[..] {
                [sort, letters] => (sort, &b""[..], letters, None),
                [sort, name, letters] => (sort, name, letters, decimal(name)),
                [sort, name, letters, id] => (sort, name, letters, decimal(id)),
                _ => return None,
            };
            let tag = match (sort, name.is_empty()) {
                (b"user" | b"u", true) => OWNER,
                (b"user" | b"u", false) => USER,
                (b"group" | b"g", true) => OWNING_GROUP,
                (b"group" | b"g", false) => GROUP,
                (b"mask" | b"m", true) => MASK,
                (b"other" | b"o", true) => OTHER,
                _ => return None,
            };
            let id = match id {
                _ if name.is_empty() => NO_ID,
                Some(id) => id.try_into().ok()?,
                None => local_id(owners, tag, name),
            };
            let granted = RIGHTS
                .iter()
                .filter(|(_, letter)| letters.contains(&(*letter as u8)));
            if id == NO_ID && !name.is_empty() {
                acl.strangers.push(show(name));
            } else {
                acl.entries
                    .push((tag, id, granted.map(|(bit, _)| bit).sum()));
            }
        }
        acl.entries.sort_unstable();
        Some(acl)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The rights that a file's mode shows as its group's. An ACL with none says no more than the mode.
    pub(super) fn mask(&self) -> Option<u32> {
        let mask = self.entries.iter().find(|(tag, ..)| *tag == MASK);
        mask.map(|&(.., rights)| rights.into())
    }

    pub(super) fn attribute(&self) -> Vec<u8> {
        let mut attribute = VERSION.to_vec();
        for (tag, id, rights) in &self.entries {
            attribute.extend(tag.to_le_bytes());
            attribute.extend(rights.to_le_bytes());
            attribute.extend(id.to_le_bytes());
        }
        attribute
    }
}

fn local_id(owners: &Owners, tag: u16, name: &[u8]) -> u32 {
    let owner = Owner {
        id: NO_ID,
        name: name.into(),
    };
    let (user, group) = owners.ids(&Meta {
        user: owner.clone(),
        group: owner,
        ..Meta::default()
    });
    if tag == USER { user } else { group }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_program_s_spelling_gives_the_same_acl() {
        let plain = "user::rw-,user:0:r-x,group::r--,mask::r--,other::---";
        for text in [
            plain,
            "user::rw-\nuser:root:r-x\t#effective:r--\ngroup::r--\nmask::r--\nother::---\n",
            "user::rw-,group::r--,other::---,user:someone:r-x:0,mask::r--",
        ] {
            let acl = Acl::parse(text.as_bytes(), &Owners::default()).unwrap();
            assert_eq!(to_text(&acl.attribute()).unwrap(), plain);
        }
    }
}
