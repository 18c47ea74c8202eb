//! One seed's life: a pool that works, suffers, crashes and recovers, again and again.

use std::hash::Hasher;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use super::Verdict;
use super::faults::Faults;
use super::reference::{Picture, Reference};
use super::storage::{Mishap, SimHost};
use super::workload::Workload;
use crate::array::marks::mark;
use crate::array::{
    Access, Array, BLOCK_BYTES, DiskState, Format, Health, Layout, Options, Volume,
};
use crate::code::Family;
use crate::disk::FileId;
use crate::fs::{self, Atime, Fs};

pub fn trace(what: std::fmt::Arguments) {
    static IS_ON: LazyLock<bool> = LazyLock::new(|| std::env::var_os("ZIGZAGFS_TRACE").is_some());
    if *IS_ON {
        println!("{what}");
    }
}

pub fn mountable_codes() -> Vec<&'static Family> {
    Family::all()
        .iter()
        .filter(|family| family.holds_bytes())
        .collect()
}

pub fn disk_paths(count: usize) -> Vec<PathBuf> {
    (0..count).map(|slot| format!("/d{slot}").into()).collect()
}

pub fn small_format(code: &str, data: usize, parity: usize, rows: Option<usize>) -> Format {
    let sub_symbol_bytes = Some(BLOCK_BYTES as u64);
    Format {
        code: code.into(),
        data,
        parity,
        rows,
        sub_symbol_bytes,
        layout: Layout::Fixed,
    }
}

/// Every fourth seed takes the next code of the catalogue; the others a zigzag shape.
fn format_for(seed: u64, rng: &mut Rng) -> Format {
    const SHAPES: [(usize, usize, usize); 9] = [
        (4, 2, 8),
        (4, 2, 8),
        (4, 2, 8),
        (2, 2, 2),
        (3, 1, 1),
        (8, 2, 8),
        (4, 3, 9),
        (3, 3, 9),
        (3, 4, 4),
    ];
    let mut format = if seed.is_multiple_of(4) {
        let codes = mountable_codes();
        let family = codes[(seed / 4) as usize % codes.len()];
        let shape = family.small_shape();
        small_format(family.name(), shape.data, shape.parity, Some(shape.rows))
    } else {
        let (data, parity, rows) = SHAPES[rng.usize(..SHAPES.len())];
        small_format("zigzag", data, parity, Some(rows))
    };
    if format.rows <= Some(8) {
        format.sub_symbol_bytes = Some(rng.u64(1..=3) * BLOCK_BYTES as u64);
    }
    format.layout = if rng.bool() {
        Layout::Rotate
    } else {
        Layout::Fixed
    };
    format
}

pub struct Outcome {
    pub format: Format,
    pub cycles: u64,
    /// A hash of every call that the disks got.
    pub trace: u64,
}

struct Mounted {
    array: Arc<Array>,
    fs: Arc<Fs>,
}

pub struct Simulation {
    pub host: Arc<SimHost>,
    rng: Rng,
    format: Format,
    options: Options,
    faults: Faults,
    reference: Reference,
    cycles: u64,
}

fn failed<E: std::fmt::Display>(what: &'static str) -> impl Fn(E) -> String {
    move |error| format!("{what}: {error}")
}

impl Simulation {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let format = format_for(seed, &mut rng);
        let column_bytes = format.sub_symbol_bytes.unwrap_or(0) * format.rows.unwrap_or(0) as u64;
        let options = Options {
            // With k <= r, the disks that are left after r faults may be a minority.
            access: if format.data <= format.parity {
                Access::Force
            } else {
                Access::ReadWrite
            },
            cache_bytes: [256 << 10, 2 << 20, 64 << 20][rng.usize(..3)],
            ..Options::default()
        };
        let mut faults = Faults::default();
        faults.paths = disk_paths(format.data + format.parity);
        (faults.parity, faults.column_bytes) = (format.parity, column_bytes as usize);
        let host = SimHost::new(rng.u64(..), column_bytes * rng.u64(2..8), true);
        Self {
            host,
            rng,
            format,
            options,
            faults,
            reference: Reference::new(Picture::default()),
            cycles: 0,
        }
    }

    pub fn run(mut self, cycles: u64) -> Verdict<Outcome> {
        trace(format_args!("{:?}", self.format));
        let context = |simulation: &Self, why| {
            format!(
                "{why} (cycle {}, {:?})",
                simulation.cycles, simulation.format
            )
        };
        self.live(cycles).map_err(|why| context(&self, why))?;
        let trace = self.host.world().trace.finish();
        Ok(Outcome {
            format: self.format,
            cycles: self.cycles,
            trace,
        })
    }

    fn live(&mut self, cycles: u64) -> Verdict {
        let array = Array::create_on(
            self.host.clone(),
            &self.faults.paths,
            &self.format,
            self.options.clone(),
        );
        let array = array.map_err(failed("create"))?;
        Fs::format(array.clone(), 0, 0).map_err(failed("format"))?;
        let mut mounted = Self::mount(array).map_err(failed("mount"))?;
        while self.cycles < cycles {
            let outcome = self.cycle(&mounted);
            if !self.host.world().is_down {
                outcome?;
            }
            mounted = self.crash_and_recover(mounted)?;
        }
        self.heal(&mounted)?;
        self.check_space(mounted)
    }

    fn mount(array: Arc<Array>) -> fs::Result<Mounted> {
        let options = fs::Options {
            cache_bytes: 1 << 20,
            atime: Atime::Never,
        };
        Ok(Mounted {
            fs: Fs::open(array.clone(), options)?,
            array,
        })
    }

    /// Any error counts only if the machine has not crashed meanwhile.
    fn cycle(&mut self, mounted: &Mounted) -> Verdict {
        let horizon = [30, 300, 1500][self.rng.usize(..3)];
        if self.rng.u8(..3) == 0 {
            self.heal(mounted)?;
            if self.format.parity >= 2 && self.rng.u8(..4) == 0 {
                self.lose_writes(mounted)?;
            }
        }
        self.host.world().schedule(horizon, Mishap::Crash);
        for _ in 0..self.rng.u32(..60) {
            if self.rng.u8(..25) == 0 {
                self.faults.strike(&mut self.host.world(), &mut self.rng);
            }
            self.step(mounted)?;
        }
        match self.rng.u8(..8) {
            0 => {
                trace(format_args!("rebuild"));
                self.unless_full(mounted.array.rebuild().map(drop).map_err(fs::Error::from))
            }
            1 => {
                trace(format_args!("close"));
                let closed = mounted.fs.close().and_then(|()| Ok(mounted.array.close()?));
                let closed = closed.map(|()| self.reference.acknowledge_all());
                self.unless_full(closed)
            }
            _ => Ok(()),
        }
    }

    fn unless_full(&self, result: fs::Result<()>) -> Verdict {
        match result {
            Err(error) if error.errno() == libc::ENOSPC && self.faults.is_squeezed => Ok(()),
            other => other.map_err(failed("an operation failed")),
        }
    }

    fn step(&mut self, Mounted { array, fs }: &Mounted) -> Verdict {
        let max_file_bytes = (array.stripe_blocks() as usize * 3).clamp(16, 96) * BLOCK_BYTES;
        let (rng, reference) = (&mut self.rng, &mut self.reference);
        let mut workload = Workload {
            rng,
            array,
            fs,
            reference,
            max_file_bytes,
            misread: None,
        };
        let result = workload.step();
        if let Some(misread) = workload.misread {
            return Err(misread);
        }
        let Err(error) = result else {
            return Ok(());
        };
        trace(format_args!("  {error}"));
        self.unless_full(Err(error))?;
        // It was refused for lack of space, and may have got part of the way.
        let picture = Picture::of(fs).map_err(failed("reading a full pool"))?;
        self.reference.check(&picture, 2)?;
        self.reference.adopt(picture);
        Ok(())
    }

    /// Puts a disk's blocks and their checksums back as they were before some writes.
    fn lose_writes(&mut self, mounted: &Mounted) -> Verdict {
        let path = self.faults.paths[self.rng.usize(..self.faults.paths.len())].clone();
        trace(format_args!("writes to {path:?} are lost"));
        let old = self
            .host
            .world()
            .at(&path)
            .expect("a healthy pool has its disks")
            .copy();
        (0..10).try_for_each(|_| self.step(mounted))?;
        mounted.array.checkpoint().map_err(failed("checkpoint"))?;
        let mut world = self.host.world();
        for (id, file) in &mut world.at(&path).expect("it is still there").files {
            if let (FileId::Segment(_) | FileId::Sums(_), Some(old)) = (id, old.files.get(id)) {
                let pages = file.pages.clone();
                file.write(0, old.visible.clone());
                file.sync();
                file.pages = pages;
            }
        }
        drop(world);
        mounted.array.scrub().map_err(failed("scrub"))?;
        self.check_current(mounted)
    }

    fn check_current(&self, mounted: &Mounted) -> Verdict {
        self.reference
            .check(&Picture::of(&mounted.fs).map_err(failed("reading"))?, 1)
    }

    fn crash_and_recover(&mut self, mounted: Mounted) -> Verdict<Mounted> {
        self.host.world().is_down = true;
        drop(mounted);
        loop {
            self.cycles += 1;
            let lost_power = self.rng.u8(..5) > 0;
            trace(format_args!(
                "crash {}, power lost: {lost_power}",
                self.cycles
            ));
            let mut world = self.host.world();
            world.reboot(lost_power);
            for _ in 0..[0, 0, 1, 4][self.rng.usize(..4)] {
                self.faults.strike(&mut world, &mut self.rng);
            }
            if self.rng.u8(..4) == 0 {
                world.schedule(70 * self.faults.paths.len() as u64, Mishap::Crash);
            }
            drop(world);
            let recovered = self.recover();
            let mut world = self.host.world();
            if !world.is_down {
                world
                    .mishaps
                    .retain(|_, mishap| !matches!(mishap, Mishap::Crash));
                let (mounted, picture) = recovered?;
                self.reference = Reference::new(picture);
                return Ok(mounted);
            }
        }
    }

    fn recover(&mut self) -> Verdict<(Mounted, Picture)> {
        let looks_first = self.rng.u8(..8) == 0;
        let open = |access| {
            let options = Options {
                access,
                ..self.options.clone()
            };
            let array = Array::open_on(self.host.clone(), &self.faults.paths, options)
                .map_err(failed("open"))?;
            let mounted = Self::mount(array).map_err(failed("mount"))?;
            let picture = Picture::of(&mounted.fs).map_err(failed("reading"))?;
            self.reference.check(&picture, usize::MAX)?;
            Verdict::Ok((mounted, picture))
        };
        if looks_first {
            open(Access::ReadOnly)?;
        }
        let (mounted, picture) = open(self.options.access)?;
        if mounted.array.is_read_only() && self.faults.is_squeezed {
            mark("a pool was too full to open for writing");
            self.faults.make_room(&mut self.host.world());
            return self.recover();
        }
        mounted.fs.check_with(!self.faults.is_squeezed)?;
        Ok((mounted, picture))
    }

    /// Rebuilds and scrubs, after which the pool must be whole, with parity that matches.
    fn heal(&mut self, mounted: &Mounted) -> Verdict {
        trace(format_args!("heal"));
        let array = &mounted.array;
        self.faults.relent(&mut self.host.world());
        array.rebuild().map_err(failed("rebuild"))?;
        for disk in array
            .report()
            .disks
            .iter()
            .filter(|disk| disk.state == DiskState::Foreign)
        {
            // Rot has left nothing that says whose it is, so a person must empty it.
            self.host.world().delete(&disk.path);
        }
        let repaired = array.scrub().map_err(failed("scrub"))?.repaired_blocks;
        if repaired > 0 && !self.faults.any() {
            return Err(format!("{repaired} blocks were bad without any fault"));
        }
        let (again, report) = (array.scrub().map_err(failed("scrub"))?, array.report());
        if again.repaired_blocks > 0 || report.health != Health::Healthy {
            return Err(format!(
                "not whole after a scrub: {again:?} {:?} {:?}",
                array.damaged(),
                report.disks
            ));
        }
        self.faults.forgive();
        self.check_current(mounted)
    }

    /// The disks must hold the stripes that files use, and no others.
    fn check_space(&mut self, Mounted { array, fs }: Mounted) -> Verdict {
        fs.close().map_err(failed("close"))?;
        fs.check_with(false)?;
        array.close().map_err(failed("close"))?;
        let expected = array.space().used_stripes as usize * self.faults.column_bytes / BLOCK_BYTES;
        for path in &self.faults.paths {
            let mut world = self.host.world();
            let files = world.at(path).into_iter().flat_map(|disk| &disk.files);
            let held: usize = files
                .filter(|(id, _)| matches!(id, FileId::Segment(_)))
                .map(|(_, it)| it.pages.len())
                .sum();
            if held > expected {
                return Err(format!(
                    "{path:?} holds {held} blocks where {expected} are in use"
                ));
            }
        }
        Ok(())
    }
}
