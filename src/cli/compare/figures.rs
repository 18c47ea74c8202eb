//! Boiling outcomes down to the figures that the tables and the chart show. Each is a ratio or a
//! speed, since pools of different stripes hold different amounts.

use clap::ValueEnum;

use crate::array::{BLOCK_BYTES, Layout};
use crate::lab::{Modelled, Outcome, Phase, Rebuild};
use crate::pool::shape::layout_name;

const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, ValueEnum)]
pub enum Topic {
    Rebuild,
    Overwrite,
    DegradedRead,
    Fill,
}

pub struct Figure {
    pub title: &'static str,
    pub rows: Vec<Row>,
}

/// All rows of a figure have the same headings, in the same order.
pub struct Row {
    pub code: String,
    pub label: String,
    pub values: Vec<Value>,
}

pub struct Value {
    pub source: Source,
    pub unit: Unit,
    pub number: f64,
    /// What sets the pace, if that is known.
    pub limit: Option<&'static str>,
}

/// For a table, and in full for a chart.
pub type Unit = (&'static str, &'static str);

const BLOCKS_READ: Unit = ("blocks read", "blocks read for each");

#[derive(PartialEq)]
pub enum Source {
    Counted,
    /// By the clock, on the scratch directory.
    Timed,
    Model(String),
}

impl Source {
    pub fn heading(&self) -> String {
        match self {
            Self::Counted | Self::Timed => "measured".into(),
            Self::Model(name) => format!("modelled {name}"),
        }
    }
}

impl Value {
    /// About three digits.
    pub fn text(&self) -> String {
        let decimals = match self.number {
            ..0.9995 => 3,
            0.9995..9.995 => 2,
            9.995..99.95 => 1,
            _ => 0,
        };
        let limit = self.limit.map(|it| format!(" ({it})")).unwrap_or_default();
        format!("{:.decimals$}{limit}", self.number)
    }
}

impl Topic {
    pub fn figure(self, pools: &[Outcome]) -> Figure {
        let title = match self {
            Self::Rebuild => "Rebuilding one disk",
            Self::Overwrite => "Overwriting 4 KiB, with fsync",
            Self::DegradedRead => "Reading 4 KiB of a lost disk",
            Self::Fill => "Filling the pool",
        };
        let rows_of = |pool: &Outcome| {
            let cases = match self {
                Self::Rebuild => rebuilds(pool),
                Self::Overwrite => vec![("", overwrite(pool))],
                Self::DegradedRead => vec![("", degraded_read(&pool.degraded_read))],
                Self::Fill => vec![("", fill(&pool.fill))],
            };
            let row = |(case, values)| Row {
                code: pool.code.clone(),
                label: label(pool, pools) + case,
                values,
            };
            cases.into_iter().map(row).collect::<Vec<_>>()
        };
        let rows = pools.iter().flat_map(rows_of).collect();
        Figure { title, rows }
    }
}

/// Names the rows and the sub-symbol only where they tell two pools apart.
fn label(pool: &Outcome, all: &[Outcome]) -> String {
    let is_kin =
        |it: &&Outcome| (&it.code, it.data, it.parity) == (&pool.code, pool.data, pool.parity);
    let kin = || all.iter().filter(is_kin);
    let mut label = pool.code.clone();
    if kin().any(|it| it.rows != pool.rows) {
        label += &format!(":{}", pool.rows);
    }
    label += &format!(
        " {}+{} {}",
        pool.data,
        pool.parity,
        layout_name(pool.layout)
    );
    if kin().any(|it| it.rows == pool.rows && it.sub_symbol_bytes != pool.sub_symbol_bytes) {
        label += &match pool.sub_symbol_bytes >> 10 {
            kib if kib % 1024 == 0 => format!(" {}M", kib >> 10),
            kib => format!(" {kib}K"),
        };
    }
    label
}

fn value(source: Source, unit: Unit, number: f64) -> Value {
    Value {
        source,
        unit,
        number,
        limit: None,
    }
}

/// `bytes` for each useful byte of the phase.
fn ratio(unit: Unit, bytes: u64, phase: &Phase) -> Value {
    value(Source::Counted, unit, bytes as f64 / phase.bytes as f64)
}

/// The measured time and then each model's, converted.
fn times(phase: &Phase, unit: Unit, convert: impl Fn(f64) -> f64) -> Vec<Value> {
    let modelled = |it: &Modelled| (Source::Model(it.model.clone()), it.seconds);
    std::iter::once((Source::Timed, phase.measured.seconds))
        .chain(phase.modelled.iter().map(modelled))
        .map(|(source, seconds)| value(source, unit, convert(seconds)))
        .collect()
}

fn speeds(phase: &Phase, caption: &'static str) -> Vec<Value> {
    times(phase, ("MiB/s", caption), |seconds| {
        phase.bytes as f64 / MIB / seconds
    })
}

fn latencies(phase: &Phase) -> Vec<Value> {
    let blocks = phase.bytes as f64 / BLOCK_BYTES as f64;
    times(phase, ("ms each", "milliseconds each"), |seconds| {
        seconds * 1e3 / blocks
    })
}

fn rebuilds(pool: &Outcome) -> Vec<(&'static str, Vec<Value>)> {
    let (data, parity) = pool.rebuilds.split_at(pool.data);
    match pool.layout {
        Layout::Fixed => vec![(", data", rebuild(data)), (", parity", rebuild(parity))],
        Layout::Rotate => vec![(", any", rebuild(&pool.rebuilds))],
    }
}

/// The mean over some disks.
fn rebuild(disks: &[Rebuild]) -> Vec<Value> {
    let mut all = Phase::default();
    disks.iter().for_each(|it| all.append(&it.phase));
    let reads = all.measured.reads as f64 / (all.bytes as f64 / MIB);
    let mut values = vec![
        ratio(
            ("read/rebuilt", "bytes read per byte rebuilt"),
            all.measured.read_bytes,
            &all,
        ),
        value(
            Source::Counted,
            ("reads/MiB", "reads per MiB rebuilt"),
            reads,
        ),
    ];
    values.extend(speeds(&all, "MiB/s rebuilt (limited by)"));
    let first_model = values.len() - all.modelled.len();
    for (model, value) in values[first_model..].iter_mut().enumerate() {
        let mut limits = disks
            .iter()
            .map(|it| limit(it.disk, &it.phase.modelled[model]));
        let first = limits.next();
        value.limit = first.map(|first| {
            if limits.all(|it| it == first) {
                first
            } else {
                "mixed"
            }
        });
    }
    values
}

fn limit(new_disk: usize, time: &Modelled) -> &'static str {
    if time.shared_seconds >= time.seconds {
        "shared"
    } else if time.disk_seconds[new_disk] >= time.seconds {
        "writes"
    } else {
        "reads"
    }
}

fn overwrite(pool: &Outcome) -> Vec<Value> {
    let mut all = pool.overwrite.measured;
    all += pool.write_back.measured;
    let mut values = vec![
        ratio(BLOCKS_READ, all.read_bytes, &pool.overwrite),
        ratio(
            ("journalled", "blocks journalled"),
            all.journal_bytes,
            &pool.overwrite,
        ),
        ratio(
            ("rewritten", "blocks rewritten in place"),
            all.written_bytes,
            &pool.overwrite,
        ),
    ];
    values.extend(latencies(&pool.overwrite));
    values
}

fn degraded_read(phase: &Phase) -> Vec<Value> {
    let mut values = vec![ratio(BLOCKS_READ, phase.measured.read_bytes, phase)];
    values.extend(latencies(phase));
    values
}

fn fill(phase: &Phase) -> Vec<Value> {
    let mut values = vec![ratio(
        ("written/data", "bytes written per byte"),
        phase.measured.written_bytes,
        phase,
    )];
    values.extend(speeds(phase, "MiB/s of data"));
    values
}
