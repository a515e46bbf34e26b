//! From the backings' labels to the keys and the newest root.

use crate::crypto::{decrypt, derive, derive_long, maintenance_key, proof, unseal};
use crate::field::{Matrix, powers, solve};
use crate::records::{Chain, Dagger, Key, Kind, Label, Lock, Root, RootFile, Slot, Vault, take, whole};
use argon2::{Algorithm, Argon2, Version};
use aws_lc_rs::agreement::{self, PrivateKey, X25519};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

pub struct Backings {
    pub members: BTreeMap<u8, (PathBuf, Label)>,
    pub chain: Chain,
    /// By epoch.
    pub masters: BTreeMap<u32, Key>,
    pub name_key: Key,
}

impl Backings {
    /// Gives nothing if the passphrase opens no slot.
    pub fn open(directory: &Path, passphrase: &str) -> Option<Self> {
        let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
        let members: BTreeMap<_, _> =
            paths.map(|path| (label(&path), path)).map(|(label, path)| (label.member, (path, label))).collect();
        let chain = members[&0].1.chain.clone();
        assert!(members.values().all(|(_, label)| label.chain == chain));

        let shares: Vec<_> = members.values().filter_map(|(_, label)| label.share.as_ref()).collect();
        let left: Matrix = shares.iter().map(|share| powers(share.x.into(), share.threshold.into())).collect();
        let polynomial = solve(&left, &shares.iter().map(|share| share.y.clone()).collect::<Matrix>());
        let master_of_format_1 = match shares[0].kind {
            Kind::MasterKey => Some(whole(&polynomial[0])),
            Kind::Wrapped { lock } => Some(whole(&decrypt(&unlock(lock, passphrase), 0, &polynomial[0])?)),
            Kind::Vault { .. } => None,
        };
        let (masters, name_key, coefficient_key) = if let Some(master) = master_of_format_1 {
            (BTreeMap::from([(0, master)]), derive(&master, "names", b""), master)
        } else {
            let vault: Dagger<Vault> = whole(&polynomial[0]);
            let master = vault.slots.iter().find_map(|slot| open_slot(slot, &chain.0, passphrase))?;
            let (kept, _) = unseal(&master, "vault", &vault.kept).unwrap();
            let masters = (vault.oldest..).zip(kept[32..].chunks(32).map(whole)).chain([(vault.epoch, master)]);
            (masters.collect(), whole(&kept[..32]), maintenance_key(&master))
        };
        let coefficients = polynomial[1..].concat();
        assert_eq!(coefficients, derive_long(&coefficient_key, "shares", &shares[0].salt, coefficients.len()));
        let signer = Ed25519KeyPair::from_seed_unchecked(&derive(&masters[&(chain.1.len() as u32)], "label", b""));
        assert_eq!(signer.unwrap().public_key().as_ref(), last_key(&chain));
        Some(Self { members, chain, masters, name_key })
    }

    pub fn master(&self) -> &Key {
        self.masters.values().last().unwrap()
    }

    pub fn root(&self) -> Root {
        let files =
            self.members.values().flat_map(|(path, label)| ["root0", "root1"].map(|name| (path.join(name), label)));
        let roots = files.filter_map(|(path, label)| {
            let bytes = fs::read(path).unwrap();
            let (text, chain) = unseal(&maintenance_key(self.master()), "root 2", &bytes)?;
            assert!(bytes.len().is_multiple_of(4096) && whole::<Chain>(chain) == self.chain);
            let mut text = &text[..];
            let file: RootFile = take(&mut text);
            assert!(text.iter().all(|&byte| byte == 0));
            assert_eq!((file.holder, file.proof), (label.backing, proof(self.master(), "root 2", &file.root)));
            Some(whole::<Root>(&file.root))
        });
        roots.max_by_key(|root| root.commit).unwrap()
    }

    pub fn shard_file(&self, member: u8, name: &str) -> Option<Vec<u8>> {
        let shards = format!("shards-{}", hex::encode(&self.chain.0[..4]));
        fs::read(self.members[&member].0.join(shards).join(name)).ok()
    }
}

/// The other feature bits concern only writers.
const NEEDED_TO_READ: u64 = u32::MAX as u64;

fn label(backing: &Path) -> Label {
    let bytes = fs::read(backing.join("label0")).unwrap();
    let (signed, signature) = bytes.split_at(bytes.len() - 64);
    let (magic, version, features, key, body): ([u8; 8], u32, u64, Key, Vec<u8>) = whole(signed);
    assert_eq!((&magic, version, features & NEEDED_TO_READ), (b"regenfs\0", 2, 0));
    UnparsedPublicKey::new(&ED25519, key).verify(signed, signature).unwrap();
    let label: Label = whole(&body);
    assert_eq!(last_key(&label.chain), key);
    label
}

/// Checks every link on the way.
fn last_key((pool, links): &Chain) -> Key {
    (1u32..).zip(links).fold(*pool, |before, (epoch, (key, signature))| {
        let signed = [&b"key epoch"[..], pool, &epoch.to_le_bytes(), key].concat();
        UnparsedPublicKey::new(&ED25519, before).verify(&signed, signature).unwrap();
        *key
    })
}

fn unlock((salt, memory, passes): Lock, passphrase: &str) -> Key {
    let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, argon2::Params::new(memory, passes, 1, None).unwrap());
    let mut key = [0; 32];
    argon.hash_password_into(passphrase.as_bytes(), &salt, &mut key).unwrap();
    key
}

fn open_slot(slot: &Slot, pool: &Key, passphrase: &str) -> Option<Key> {
    let key = slot.lock.map_or([0; 32], |lock| unlock(lock, passphrase));
    if slot.check != derive(&key, "pool", pool) {
        return None;
    }
    let private = PrivateKey::from_private_key(&X25519, &derive(&key, "slot", b"")).unwrap();
    assert_eq!(private.compute_public_key().unwrap().as_ref(), slot.public);
    let ephemeral = agreement::UnparsedPublicKey::new(&X25519, slot.ephemeral);
    let shared = agreement::agree(&private, ephemeral, (), |secret| Ok(whole(secret))).unwrap();
    Some(whole(&decrypt(&derive(&shared, "wrap", &[slot.ephemeral, slot.public].concat()), 0, &slot.wrapped).unwrap()))
}
