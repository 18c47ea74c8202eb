//! Times one operation on many files of a mounted filesystem, for `scripts/scale.sh`.
//!
//! `scale OPERATION TOP DIRECTORIES FILES_PER_DIRECTORY` prints microseconds per file. It uses the
//! standard library alone, so that the script need not build the dependencies a second time.

use std::fs::{self, File};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::time::Instant;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

struct Layout<'a> {
    top: &'a Path,
    directories: u64,
    files_each: u64,
}

impl Layout<'_> {
    fn files(&self) -> u64 {
        self.directories * self.files_each
    }

    fn directory(&self, index: u64) -> PathBuf {
        self.top.join(index.to_string())
    }

    /// Names are scrambled, so that the order of creation is not that of the index.
    fn file(&self, index: u64) -> PathBuf {
        let name = format!("file-{:08x}", (index as u32).wrapping_mul(0x9e37_79b1));
        self.directory(index / self.files_each).join(name)
    }

    fn create(&self) -> Result<()> {
        for index in 0..self.files() {
            if index.is_multiple_of(self.files_each) {
                fs::create_dir_all(self.directory(index / self.files_each))?;
            }
            File::create_new(self.file(index))?;
        }
        Ok(File::open(self.top)?.sync_all()?)
    }

    fn look_up(&self, order: &[u64]) -> Result<()> {
        for index in order {
            if !fs::exists(self.file(*index))? {
                return Err(format!("file {index} is missing").into());
            }
        }
        Ok(())
    }

    fn list(&self) -> Result<()> {
        for index in 0..self.directories {
            let listed = fs::read_dir(self.directory(index))?
                .try_fold(0, |count, entry| entry.map(|_| count + 1))?;
            if listed != self.files_each {
                return Err(format!("directory {index} has {listed} entries").into());
            }
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|it| it != "--bench")
        .collect();
    let [operation, top, directories, files_each] = &arguments[..] else {
        eprintln!("This benchmark needs a mount; scripts/scale.sh runs it.");
        return Ok(());
    };
    let layout = Layout {
        top: Path::new(top),
        directories: directories.parse()?,
        files_each: files_each.parse()?,
    };
    let mut order: Vec<_> = (0..layout.files()).collect();
    if operation == "random-lookup" {
        order
            .sort_by_cached_key(|index| BuildHasherDefault::<DefaultHasher>::new().hash_one(index));
    }
    let start = Instant::now();
    match operation.as_str() {
        "create" => layout.create()?,
        "lookup" | "random-lookup" => layout.look_up(&order)?,
        "list" => layout.list()?,
        other => return Err(format!("there is no operation {other:?}").into()),
    }
    println!(
        "{:.2}",
        start.elapsed().as_secs_f64() * 1e6 / layout.files() as f64
    );
    Ok(())
}
