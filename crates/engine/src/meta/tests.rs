use std::collections::BTreeMap;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::base::error::{Error, Result};
use crate::crypto::digest;

#[derive(Default)]
struct Memory {
    pages: BTreeMap<u64, Vec<u8>>,
    released: Vec<u64>,
    next: u64,
    move_below: u64,
}

impl PageStore for Memory {
    fn load(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        Page::parse(self.pages[&pointer.offset].clone(), pointer.hash).map(Arc::new)
    }

    fn store(&mut self, page: Page) -> Result<Pointer> {
        self.next += 1;
        self.pages.insert(self.next, page.bytes().to_vec());
        Ok(Pointer { home: [0; 16], offset: self.next, len: page.bytes().len() as u32, hash: digest(page.bytes()) })
    }

    fn release(&mut self, pointer: &Pointer) {
        self.released.push(pointer.offset);
    }

    fn moves_pages(&self, _: &[u8], _: Option<&[u8]>) -> bool {
        self.move_below > 0
    }

    fn must_move(&self, pointer: &Pointer) -> bool {
        pointer.offset < self.move_below
    }
}

impl Memory {
    fn commit(&mut self, root: Option<Pointer>, changes: &Changes) -> Option<Pointer> {
        let root = merge(root, changes, self).unwrap();
        std::mem::take(&mut self.released)
            .iter()
            .for_each(|page| drop(self.pages.remove(page).expect("released once")));
        root
    }

    fn reachable(&self, pointer: &Pointer) -> usize {
        let page = self.load(pointer).unwrap();
        1 + (0..page.count())
            .filter(|_| page.level() > 0)
            .map(|i| self.reachable(&page.child(i).unwrap()))
            .sum::<usize>()
    }
}

/// Long, so that a few thousand make three levels.
fn key(number: u32) -> Key {
    number.to_be_bytes().into_iter().chain([0; 250]).collect()
}

#[test]
fn a_tree_with_changes_on_top_behaves_like_a_map_and_leaks_no_page() {
    for seed in 0..6 {
        println!("seed {seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut memory, mut root, mut model) = (Memory::default(), None, BTreeMap::<Key, Value>::new());
        for round in 0..24 {
            let mut layers = [Changes::default(), Changes::default()];
            for layer in layers.iter_mut().rev() {
                let start = rng.random_range(0..12_000);
                for number in (start..).step_by(rng.random_range(1..9)).take([3, 300, 2500][rng.random_range(0..3)]) {
                    let len = if rng.random_bool(0.002) { 65_536 } else { rng.random_range(0..60) };
                    let value: Option<Value> =
                        rng.random_bool(if round < 12 { 0.9 } else { 0.1 }).then(|| vec![rng.random(); len].into());
                    layer.overrule(key(number), value.clone());
                    match value {
                        Some(value) => model.insert(key(number), value),
                        None => model.remove(&key(number)),
                    };
                }
            }
            let view = View {
                layers: [Some(&layers[0]), Some(&layers[1])],
                root,
                load: |pointer: &Pointer| memory.load(pointer),
            };
            let from = rng.random_range(0..12_000);
            let mut seen = Vec::new();
            view.scan(&key(from), &key(from + 5000), |key, value| {
                seen.push((Key::from(key), Value::from(value)));
                Ok(true)
            })
            .unwrap();
            assert!(seen.iter().map(|(key, value)| (key, value)).eq(model.range(key(from)..key(from + 5000))));
            for number in from..from + 50 {
                assert_eq!(
                    view.get(&key(number), |value| value.map(Value::from)).unwrap().as_ref(),
                    model.get(&key(number))
                );
            }

            let [newer, mut older] = layers;
            older.absorb(newer);
            memory.move_below = if round % 5 == 4 { memory.next / 2 } else { 0 };
            root = memory.commit(root, &older);
            assert_eq!(root.map_or(0, |root| memory.reachable(&root)), memory.pages.len());
            assert!(memory.pages.keys().all(|&page| page >= memory.move_below));
        }
        let mut everything = Changes::default();
        model.into_keys().for_each(|key| everything.overrule(key, None));
        assert_eq!((memory.commit(root, &everything), memory.pages.len()), (None, 0));
    }
}

#[test]
fn one_change_rewrites_one_path_and_a_changed_page_is_refused() {
    let (mut memory, mut changes) = (Memory::default(), Changes::default());
    (0..10_000).for_each(|number| changes.overrule(key(number), Some([1].into())));
    let root = memory.commit(None, &changes);
    let (before, mut change) = (memory.next, Changes::default());
    change.overrule(key(5000), Some([2].into()));
    let root = memory.commit(root, &change);
    assert_eq!(memory.next - before, 3);

    *memory.pages.get_mut(&(before + 1)).unwrap().last_mut().unwrap() ^= 1;
    let view = View { layers: [None, None], root, load: |pointer: &Pointer| memory.load(pointer) };
    assert!(matches!(view.get(&key(5000), |_| ()), Err(Error::Unreadable(_))));
    assert!(view.get(&key(9000), |value| value == Some(&[1])).unwrap());
}
