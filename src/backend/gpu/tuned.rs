//! The choices of a tuning that `vmpf bench --tune` makes, and the file that remembers them.

use std::path::Path;

use serde_json::Value;

use super::store;
use super::tuning::Tuning;

/// One field of a tuning, and the values that are safe to give it.
pub(crate) struct Knob {
    pub(crate) name: &'static str,
    pub(crate) field: fn(&mut Tuning) -> &mut usize,
    on_hardware: &'static [usize],
    on_software: &'static [usize],
}

macro_rules! knobs {
    ($($field:ident: $hardware:expr, $software:expr;)+) => {
        &[$(Knob { name: stringify!($field), field: |tuning| &mut tuning.$field, on_hardware: &$hardware, on_software: &$software }),+]
    };
}

/// Those that matter most come first. The unshifted pass of a software adapter allows no tile and no splits.
pub(crate) const KNOBS: &[Knob] = knobs! {
    tile_bytes: [0, 8192], [];
    busy_threads: [1 << 13, 1 << 15, 1 << 16, 1 << 17], [];
    pair_registers: [32, 56, 104], [100, 200, 400];
    pair_threads: [32, 64, 128, 256], [8, 16, 32];
    pair_rows: [2, 4, 8], [8, 16];
    singly_from: [5, 9, 33], [];
};

impl Knob {
    /// The values to choose from, on an adapter whose tuning is of this kind.
    pub(crate) fn values(&self, tuning: &Tuning) -> &'static [usize] {
        if tuning.unshifted_to > 0 { self.on_software } else { self.on_hardware }
    }
}

impl Tuning {
    /// The tuning of an adapter's kind, with those remembered choices that are still on offer.
    pub(super) fn remembered(folder: Option<&Path>, info: &wgpu::AdapterInfo) -> Self {
        let mut tuning = Self::for_adapter(info);
        let text = folder.and_then(|folder| std::fs::read(store::file_of(folder, info, "json")).ok());
        let Some(stored) = text.and_then(|text| serde_json::from_slice::<Value>(&text).ok()) else {
            return tuning;
        };
        for knob in KNOBS {
            if let Some(&value) = knob.values(&tuning).iter().find(|&&value| stored[knob.name] == value) {
                *(knob.field)(&mut tuning) = value;
            }
        }
        tuning
    }

    /// The name and value of each choice that it has.
    #[cfg(any(test, feature = "report"))]
    pub(crate) fn choices(mut self) -> Vec<(&'static str, usize)> {
        let kind = self;
        let open = KNOBS.iter().filter(|knob| !knob.values(&kind).is_empty());
        open.map(|knob| (knob.name, *(knob.field)(&mut self))).collect()
    }
}

#[cfg(any(test, feature = "report"))]
impl super::Gpu {
    /// The tuning that it would have with nothing remembered.
    pub(crate) fn default_tuning(&self) -> Tuning {
        Tuning::for_adapter(&self.info)
    }

    /// Keeps a tuning for the next time that this adapter is opened, and returns the file.
    pub(crate) fn remember(&self, tuning: Tuning, folder: &Path) -> crate::error::Result<std::path::PathBuf> {
        let path = store::file_of(folder, &self.info, "json");
        let choices = tuning.choices().into_iter().map(|(name, value)| (name.to_owned(), value.into()));
        store::write(&path, format!("{:#}\n", Value::Object(choices.collect())).as_bytes())
            .map_err(|cause| crate::error::Error::io("write", &path, &cause))?;
        Ok(path)
    }
}
