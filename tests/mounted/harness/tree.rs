//! Files whose names and contents follow from a seed, and the means to check them.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

pub fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A directory tree, which lives in `tree-SEED` wherever it is written.
pub struct Tree {
    top: PathBuf,
    /// The seed and length of each file.
    files: BTreeMap<PathBuf, (u64, usize)>,
}

impl Tree {
    /// `count` files of up to `most_bytes` each. Half of them are at least half that large, and the
    /// rest are spread over every smaller order of size.
    pub fn new(seed: u64, count: usize, most_bytes: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let file = |index: usize| {
            let mut path = PathBuf::new();
            for _ in 0..random.usize(..3) {
                path.push(format!("dir{}", random.usize(..4)));
            }
            let shift = index % 2 * random.usize(1..24);
            let length = random.usize(most_bytes / 2..=most_bytes) >> shift;
            (path.join(format!("file{index}")), (random.u64(..), length))
        };
        Self {
            top: format!("tree-{seed}").into(),
            files: (0..count).map(file).collect(),
        }
    }

    /// About 8 MiB in 40 files: a few stripes.
    pub fn small(seed: u64) -> Self {
        Self::new(seed, 40, 512 << 10)
    }

    /// Does not sync.
    #[track_caller]
    pub fn write(&self, under: &Path) {
        for (name, &(seed, length)) in &self.files {
            let path = under.join(&self.top).join(name);
            fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| fs::write(&path, seeded_bytes(seed, length)))
                .unwrap_or_else(|cause| panic!("cannot write {path:?}: {cause}"));
        }
    }

    /// Asserts that the tree is there with these files, these bytes and nothing else. Reads may be
    /// served by the kernel's cache unless the pool has been mounted again.
    #[track_caller]
    pub fn verify(&self, under: &Path) {
        let top = under.join(&self.top);
        let mut found = snapshot(&top);
        for (name, &(seed, length)) in &self.files {
            let expected = Some(digest(&seeded_bytes(seed, length)));
            assert_eq!(found.remove(name), Some(expected), "{name:?} in {top:?}");
        }
        found.retain(|_, contents| contents.is_some());
        assert!(found.is_empty(), "strays in {top:?}: {found:?}");
    }
}

/// Everything under `top` by relative path: a file's length and hash, or `None` for anything else.
pub fn snapshot(top: &Path) -> BTreeMap<PathBuf, Option<(usize, u64)>> {
    let (mut found, mut directories) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(directory) = directories.pop() {
        let entries = fs::read_dir(&directory);
        for entry in entries.unwrap_or_else(|cause| panic!("cannot list {directory:?}: {cause}")) {
            let entry = entry.unwrap();
            let (path, kind) = (entry.path(), entry.file_type().unwrap());
            let contents = kind.is_file().then(|| match fs::read(&path) {
                Ok(bytes) => digest(&bytes),
                Err(cause) => panic!("cannot read {path:?}: {cause}"),
            });
            found.insert(path.strip_prefix(top).unwrap().to_owned(), contents);
            if kind.is_dir() {
                directories.push(path);
            }
        }
    }
    found
}

fn digest(bytes: &[u8]) -> (usize, u64) {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    (bytes.len(), hasher.finish())
}
