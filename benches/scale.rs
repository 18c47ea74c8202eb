//! Times one operation on the many files of two mounted filesystems, for `scripts/scale.sh`.
//!
//! `scale OPERATION TOP SHAPE TOP SHAPE` prints microseconds per file for each, where a shape is
//! DIRECTORIESxFILES_PER_DIRECTORY. The two take many short turns, so that a machine whose speed
//! swings slows both alike. It uses the standard library alone, so that the script need not build
//! the dependencies a second time.

use std::fs::{self, File};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const TURNS: u64 = 100;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
/// Does the operation on one more file at each step.
type Steps<'a> = Box<dyn Iterator<Item = io::Result<()>> + 'a>;

struct Layout {
    top: PathBuf,
    directories: u64,
    files_each: u64,
}

impl Layout {
    fn parse(top: &str, shape: &str) -> Result<Self> {
        let (directories, files_each) = shape.split_once('x').ok_or("a shape is like 10x1000")?;
        Ok(Self {
            top: top.into(),
            directories: directories.parse()?,
            files_each: files_each.parse()?,
        })
    }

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

    fn create(&self, index: u64) -> io::Result<()> {
        if index.is_multiple_of(self.files_each) {
            fs::create_dir(self.directory(index / self.files_each))?;
        }
        File::create_new(self.file(index))?;
        if index + 1 == self.files() {
            File::open(&self.top)?.sync_all()?;
        }
        Ok(())
    }

    fn list(&self, index: u64) -> Steps<'_> {
        match fs::read_dir(self.directory(index)) {
            Ok(entries) => Box::new(entries.map(|entry| entry.map(drop))),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }

    fn steps(&self, operation: &str) -> Result<Steps<'_>> {
        let mut order: Vec<_> = (0..self.files()).collect();
        if operation == "random-lookup" {
            let hasher = BuildHasherDefault::<DefaultHasher>::new();
            order.sort_by_cached_key(|index| hasher.hash_one(index));
        }
        let order = order.into_iter();
        Ok(match operation {
            "create" => Box::new(order.map(|index| self.create(index))),
            "lookup" | "random-lookup" => {
                Box::new(order.map(|index| File::open(self.file(index)).map(drop)))
            }
            "list" => Box::new((0..self.directories).flat_map(|index| self.list(index))),
            other => return Err(format!("there is no operation {other:?}").into()),
        })
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|it| it != "--bench")
        .collect();
    let [operation, top, shape, other_top, other_shape] = &arguments[..] else {
        eprintln!("This benchmark needs two mounts; scripts/scale.sh runs it.");
        return Ok(());
    };
    let layouts = [
        Layout::parse(top, shape)?,
        Layout::parse(other_top, other_shape)?,
    ];
    let mut runs = Vec::new();
    for layout in &layouts {
        runs.push((layout.files(), layout.steps(operation)?, Duration::ZERO));
    }
    for turn in 0..TURNS {
        for (files, steps, spent) in &mut runs {
            let start = Instant::now();
            for _ in *files * turn / TURNS..*files * (turn + 1) / TURNS {
                steps.next().ok_or("a file is missing")??;
            }
            *spent += start.elapsed();
        }
    }
    for (files, mut steps, spent) in runs {
        if steps.next().is_some() {
            return Err("there is a file too many".into());
        }
        print!("{:.2} ", spent.as_secs_f64() * 1e6 / files as f64);
    }
    println!();
    Ok(())
}
