//! Key files, each of which wraps the repository's secrets with one password.

use zeroize::Zeroizing;

use super::config::{RepoId, begin, end, unframe};
use super::twins::{Pair, Vital};
use super::{Password, Repository};
use crate::base::error::{Error, Result};
use crate::base::id::{define_id, random};
use crate::base::time::Time;
use crate::base::wire::{Flaw, Parsed, Put, Reader, require};
use crate::crypto::{Secrets, Stretch, decrypt, encrypt};
use crate::store::Area;

const MAGIC: [u8; 8] = *b"dedupkey";
const ARGON2ID: u8 = 1;
/// A wrong password is tried against every key, so their number has a limit.
pub(crate) const MAX_KEYS: usize = 64;

define_id!(pub(crate) KeyId, 8);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyFile {
    pub(crate) repo: RepoId,
    pub(crate) id: KeyId,
    pub(crate) created: Time,
    stretch: Stretch,
    salt: [u8; 16],
    wrapped: Vec<u8>,
}

impl KeyFile {
    pub(crate) fn new(repo: RepoId, secrets: &Secrets, password: &Password) -> Result<Self> {
        if password.bytes().is_empty() {
            return Err(Error::Refused(
                "the password is empty; choose one, or use `init --no-encryption`".into(),
            ));
        }
        let (id, salt) = (KeyId(random()?), random()?);
        let mut key = Self {
            repo,
            id,
            created: Time::now(),
            stretch: Stretch::STANDARD,
            salt,
            wrapped: Vec::new(),
        };
        // Room for the tag and salt, so that no plain copy is left behind by a reallocation.
        let mut wrapped = Vec::with_capacity(256);
        let wrapping = key.stretch.derive(password.bytes(), &key.salt)?;
        [&secrets.chunker, &secrets.id, &secrets.seal]
            .iter()
            .for_each(|secret| wrapped.extend(secret.iter()));
        encrypt(&wrapping, &key.head(), &mut wrapped)?;
        key.wrapped = wrapped;
        Ok(key)
    }

    fn head(&self) -> Vec<u8> {
        let mut head = begin(MAGIC, self.repo);
        head.push(ARGON2ID);
        head.extend(self.id.0);
        head.time(self.created);
        for cost in [
            self.stretch.memory_kib,
            self.stretch.passes,
            self.stretch.lanes,
        ] {
            head.varint(cost.into());
        }
        head.extend(self.salt);
        head
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        end([self.head(), self.wrapped.clone()].concat())
    }

    /// `None` for a sort of key from a later release, which must not lock out the others.
    pub(crate) fn parse(file: &[u8]) -> Parsed<Option<Self>> {
        let (repo, mut reader) = unframe(MAGIC, file)?;
        if reader.byte()? != ARGON2ID {
            return Ok(None);
        }
        let (id, created) = (KeyId(reader.array()?), reader.time()?);
        let stretch = Stretch {
            memory_kib: reader.number()?,
            passes: reader.number()?,
            lanes: reader.number()?,
        };
        require((1..=16).contains(&stretch.passes) && (1..=16).contains(&stretch.lanes))?;
        require((128..=2 << 20).contains(&stretch.memory_kib))?;
        Ok(Some(Self {
            repo,
            id,
            created,
            stretch,
            salt: reader.array()?,
            wrapped: reader.0.to_vec(),
        }))
    }

    /// `None` if the password is not this key's.
    pub(crate) fn unwrap_secrets(&self, password: &Password) -> Result<Option<Secrets>> {
        let wrapping = self.stretch.derive(password.bytes(), &self.salt)?;
        let mut wrapped = Zeroizing::new(self.wrapped.clone());
        let Ok(plain) = decrypt(&wrapping, &self.head(), &mut wrapped) else {
            return Ok(None);
        };
        let mut reader = Reader(plain);
        let mut secret = || {
            reader
                .array()
                .map(Zeroizing::new)
                .map_err(|flaw: Flaw| flaw.within(format_args!("key {}", self.id)))
        };
        Ok(Some(Secrets {
            chunker: secret()?,
            id: secret()?,
            seal: secret()?,
        }))
    }
}

impl Repository {
    fn own_key(&self) -> Result<(&KeyFile, &Secrets)> {
        self.key.as_ref().zip(self.keys().secrets()).ok_or_else(|| {
            Error::Refused("this repository is unencrypted and has no keys; `dedup init` and `dedup copy` make an encrypted one".into())
        })
    }

    /// The key that the password opened.
    pub(crate) fn current_key(&self) -> Result<&KeyFile> {
        Ok(self.own_key()?.0)
    }

    /// Every readable key with its files, oldest first. A key that was rewritten may come twice.
    pub(crate) fn key_files(&self) -> Result<Vec<(KeyFile, Pair)>> {
        self.own_key()?;
        let store = &*self.vault.store;
        let mut keys = Vec::new();
        for pair in Vital::Key.pairs(&store.list(Area::Config)?) {
            let key = pair
                .read(store, |file| KeyFile::parse(file))?
                .value
                .flatten();
            keys.extend(
                key.filter(|key| key.repo == self.config.id)
                    .map(|key| (key, pair)),
            );
        }
        keys.sort_by_key(|(key, _)| (key.created, key.id));
        Ok(keys)
    }

    fn write_key(&self, key: &KeyFile) -> Result<()> {
        Pair::write(
            Vital::Key,
            &*self.vault.store,
            self.monitor(),
            &key.encode(),
        )
        .map(drop)
    }

    /// Writes `kept`, then deletes the files that held the `gone` keys beforehand. Of two runs that
    /// remove each other's keys, at least one has listed before the other wrote, so a key survives.
    fn replace_keys(&self, kept: &KeyFile, gone: &[KeyId]) -> Result<()> {
        let before = self.key_files()?;
        self.write_key(kept)?;
        let mut old = before.iter().filter(|(key, _)| gone.contains(&key.id));
        old.try_for_each(|(_, pair)| pair.delete(&*self.vault.store, self.monitor()))
    }

    pub(crate) fn add_key(&self, password: &Password) -> Result<KeyId> {
        if self.key_files()?.len() >= MAX_KEYS {
            return Err(Error::Refused(format!(
                "a repository holds at most {MAX_KEYS} keys; remove one with `dedup key remove`"
            )));
        }
        let key = KeyFile::new(self.config.id, self.own_key()?.1, password)?;
        self.write_key(&key)?;
        Ok(key.id)
    }

    /// Replaces the key in use with one for another password.
    pub(crate) fn change_password(&self, password: &Password) -> Result<KeyId> {
        let (old, secrets) = self.own_key()?;
        let key = KeyFile::new(self.config.id, secrets, password)?;
        self.replace_keys(&key, &[old.id])?;
        Ok(key.id)
    }

    /// Removes the one key whose id starts with `prefix`.
    pub(crate) fn remove_key(&self, prefix: &str) -> Result<KeyId> {
        let own = self.current_key()?;
        let mut ids: Vec<KeyId> = self.key_files()?.iter().map(|(key, _)| key.id).collect();
        ids.dedup();
        ids.retain(|id| !prefix.is_empty() && id.to_string().starts_with(prefix));
        let refusal = match ids[..] {
            [id] if id != own.id => return self.replace_keys(own, &[id, own.id]).map(|()| id),
            [_] => "is the one in use; open the repository with another password to remove it",
            [] => "does not exist; `dedup key list` shows the keys",
            _ => "is ambiguous; give more of the id",
        };
        Err(Error::Refused(format!(
            "key {} {refusal}",
            crate::base::text::show(prefix.as_bytes())
        )))
    }

    /// Puts the key in use into the repository, unless it is there.
    pub(crate) fn ensure_key(&self) -> Result<KeyId> {
        let own = self.current_key()?;
        if !self.key_files()?.iter().any(|(key, _)| key == own) {
            self.write_key(own)?;
        }
        Ok(own.id)
    }
}
