//! Reading the codes, shapes, sizes and disk models that `compare` is given.

use crate::code::Family;
use crate::lab::{Model, PRESETS};
use crate::pool::file::value;
use crate::text;

type Result<T> = std::result::Result<T, String>;

const KEYS: [&str; 5] = ["bandwidth", "seek", "link", "bus", "load"];

/// `zigzag` or `zigzag:8`.
pub fn code(word: &str) -> Result<(String, Option<usize>)> {
    let (name, rows) = word.split_once(':').unzip();
    let family = Family::named(name.unwrap_or(word).trim()).map_err(|error| error.to_string())?;
    let rows = rows.map(|rows| rows.trim().parse()).transpose();
    let rows = rows.map_err(|_| "write the number of rows like zigzag:8")?;
    Ok((family.name().to_owned(), rows))
}

/// `4+2`.
pub fn shape(word: &str) -> Result<(usize, usize)> {
    let count = |word: &str| word.trim().parse::<u16>().ok().map(usize::from);
    word.split_once('+')
        .and_then(|(data, parity)| count(data).zip(count(parity)))
        .ok_or_else(|| "write a shape as data disks + parity disks, like 4+2".into())
}

pub fn bytes(word: &str) -> Result<u64> {
    match value::size(word)? {
        0 => Err("a size must be more than zero".into()),
        bytes => Ok(bytes),
    }
}

/// `hdd` or `hdd:seek=12ms:load=50%`. Its name has no blank, comma, quote or control character.
pub fn model(word: &str) -> Result<Model> {
    let name: String = word.split_whitespace().collect();
    let lower = name.to_lowercase();
    let mut parts = lower.split(':');
    let preset = parts.next().unwrap_or_default();
    let mut model = Model::preset(preset).ok_or_else(|| {
        let advice = text::suggestion(preset, &PRESETS);
        format!("{preset:?} is not a preset; {advice}")
    })?;
    parts.try_for_each(|setting| apply(&mut model, setting))?;
    Ok(Model { name, ..model })
}

fn apply(model: &mut Model, setting: &str) -> Result<()> {
    let misspelt = || format!("{setting:?} is not a setting; write it like seek=8ms or seek.3=8ms");
    let (key, value) = setting.split_once('=').ok_or_else(misspelt)?;
    let (stem, disk) = key.split_once('.').unzip();
    let disk = disk.map(str::parse).transpose().map_err(|_| misspelt())?;
    let speed = || bytes(value.trim_end_matches("/s")).map(|bytes| bytes as f64);
    match (stem.unwrap_or(key), disk) {
        ("bandwidth", _) => model.bytes_per_second.set(disk, speed()?),
        ("seek", _) => model.seek_seconds.set(disk, seconds(value)?),
        ("link", None) => model.link_bytes_per_second = Some(speed()?),
        ("bus", None) => model.bus_bytes_per_second = Some(speed()?),
        ("load", None) => model.load = share(value)?,
        (key, _) if KEYS.contains(&key) => return Err(format!("{key} is for all disks at once")),
        (key, _) => {
            let advice = text::suggestion(key, &KEYS);
            return Err(format!("{key:?} is not a setting; {advice}"));
        }
    }
    Ok(())
}

fn seconds(word: &str) -> Result<f64> {
    let time = value::time(word).map(|time| time.as_secs_f64());
    time.ok_or_else(|| format!("{word:?} is not a time; write it like 8ms or 20us"))
}

fn share(word: &str) -> Result<f64> {
    let percent = word.strip_suffix('%').and_then(|it| it.parse::<f64>().ok());
    let share = percent.map(|percent| percent / 100.0).or(word.parse().ok());
    share
        .filter(|share| (0.0..=0.99).contains(share))
        .ok_or_else(|| format!("{word:?} is not a load; write 0% to 99%"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_is_a_preset_with_changes() {
        let model = model("HDD:seek=4.5ms:bandwidth.3=1 MiB/s:bus=2M:load=25%\n").unwrap();
        let mut expected = Model::preset("hdd").unwrap();
        expected.name = "HDD:seek=4.5ms:bandwidth.3=1MiB/s:bus=2M:load=25%".into();
        expected.seek_seconds.set(None, 0.0045);
        expected.bytes_per_second.set(Some(3), 1_048_576.0);
        (expected.bus_bytes_per_second, expected.load) = (Some(2_097_152.0), 0.25);
        assert_eq!(model, expected);
    }

    #[test]
    fn mistakes_are_named() {
        for (word, message) in [
            ("floppy", "choose from hdd, ssd, 1gbit"),
            ("hdd:sek=1ms", "did you mean `seek`?"),
            ("hdd:seek=8", "like 8ms"),
            ("hdd:seek=18446744073709551615s1000ms", "like 8ms"),
            ("hdd:seek", "not a setting"),
            ("hdd:seek.x=1ms", "not a setting"),
            ("hdd:link=0", "more than zero"),
            ("hdd:load=100%", "0% to 99%"),
            ("hdd:load=nan", "0% to 99%"),
            ("hdd:load.1=5%", "all disks"),
        ] {
            let error = model(word).unwrap_err();
            assert!(error.contains(message), "{word}: {error}");
        }
        assert_eq!(code("RAID6:1"), Ok(("rs".into(), Some(1))));
        assert!(code("zigzag:").is_err() && shape("4").is_err() && shape("4+-2").is_err());
    }
}
