//! Checkpoints: parameters in safetensors, with what a resumed run needs. `docs/checkpoints.md` has the format.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::path::Path;

use safetensors::tensor::{Metadata, TensorInfo};
use safetensors::{Dtype, View};
use serde::{Deserialize, Serialize};

use super::atomic;
use super::resume::SAMPLE;
use crate::data::read_bytes;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::{MAX_AXES, MAX_CHECKPOINT_BYTES, MAX_PARAMETER_VALUES, check_memory};
use crate::model::{Param, Params, Range};

const FORMAT: u64 = 1;
/// The one metadata key. Several would be written in the changing order of a hash map.
const METADATA_KEY: &str = "vmpf";
/// Of the tensors that are not parameters. No parameter's name can have a slash.
const RESUME_PREFIX: &str = "resume/";
const MAX_HEADER_BYTES: u64 = 64 << 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Header {
    format: u64,
    /// In the model's order, which the tensors are not.
    parameters: Vec<String>,
    fixed: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    resume: Option<serde_json::Value>,
}

pub(crate) struct Checkpoint {
    pub(super) params: Params,
    pub(super) resume: Option<serde_json::Value>,
    pub(super) vectors: BTreeMap<String, Vec<f64>>,
}

impl Params {
    /// Reads the parameters of a checkpoint, or of any safetensors file of `F32` and `F64` tensors.
    ///
    /// [`Model::load_params`](crate::Model::load_params) checks them against a model.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Self::from_bytes(&read_bytes(path, MAX_CHECKPOINT_BYTES)?, &path.display().to_string())
    }

    /// `name` stands for the file in messages.
    pub(crate) fn from_bytes(bytes: &[u8], name: &str) -> Result<Self> {
        let Checkpoint { params, resume, .. } = Checkpoint::decode(bytes, name)?;
        if resume.is_some_and(|record| record.get(SAMPLE).is_some()) {
            fail!(
                Checkpoint,
                "{name} is the checkpoint of `sample`, and has only the values that it started from: give its table \
                 of draws to the setting `draws` of `filter`"
            );
        }
        Ok(params)
    }

    /// Writes the parameters as safetensors. A failure leaves any existing file as it was.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        Checkpoint::write(path.as_ref(), self, None, &[])
    }
}

impl Checkpoint {
    pub(crate) fn write(
        path: &Path,
        params: &Params,
        resume: Option<serde_json::Value>,
        vectors: &[(&str, &[f64])],
    ) -> Result<()> {
        let header = Header {
            format: FORMAT,
            parameters: params.iter().map(|param| param.name.clone()).collect(),
            fixed: params.iter().filter(|param| param.fixed).map(|param| param.name.clone()).collect(),
            resume,
        };
        let metadata = HashMap::from([(METADATA_KEY.to_owned(), serde_json::json!(header).to_string())]);
        let own = params.iter().map(|param| (param.name.clone(), Tensor(param.shape.clone(), &param.values)));
        let more = vectors
            .iter()
            .map(|(name, values)| (format!("{RESUME_PREFIX}{name}"), Tensor(vec![values.len()], values)));
        match safetensors::serialize(own.chain(more), Some(metadata)) {
            Ok(bytes) => atomic::write(path, &bytes),
            Err(cause) => fail!(Checkpoint, "cannot write {}: {cause}", path.display()),
        }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        Self::decode(&read_bytes(path, MAX_CHECKPOINT_BYTES)?, &path.display().to_string())
    }

    fn decode(bytes: &[u8], file: &str) -> Result<Self> {
        let (layout, data) = split(bytes, file)?;
        let header = header(&layout, file)?;
        check_memory(2 * data.len() as u64, &format!("reading {file}"), "the number of parameters")?;
        let (mut entries, mut vectors) = (Vec::new(), BTreeMap::new());
        for (name, info) in layout.tensors().into_iter().collect::<BTreeMap<_, _>>() {
            let values = numbers(info, data).map_err(|fault| unusable(file, format!("`{name}` {fault}")))?;
            if let Some(name) = name.strip_prefix(RESUME_PREFIX) {
                vectors.insert(name.to_owned(), values);
            } else {
                entries.push(Param {
                    name,
                    shape: info.shape.clone(),
                    values,
                    range: Range::Real,
                    fixed: false,
                });
            }
        }
        let position = |name: &String| {
            let found = entries.binary_search_by(|param| param.name.cmp(name));
            found.map_err(|_| {
                unusable(file, format!("it lists the parameter `{name}`, but has no values for it"))
            })
        };
        let mut ranks = vec![(usize::MAX, false); entries.len()];
        for (rank, name) in header.parameters.iter().enumerate() {
            ranks[position(name)?].0 = rank;
        }
        for name in &header.fixed {
            ranks[position(name)?].1 = true;
        }
        let mut ranked: Vec<_> = ranks.into_iter().zip(entries).collect();
        ranked.sort_by_key(|&((rank, _), _)| rank);
        let entries = ranked.into_iter().map(|((_, fixed), param)| Param { fixed, ..param }).collect();
        Ok(Self { params: Params { entries }, resume: header.resume, vectors })
    }
}

fn unusable(file: &str, fault: impl Display) -> Error {
    Error::new(ErrorKind::Checkpoint, format!("{file} is not a usable checkpoint: {fault}"))
}

/// The layout and the tensors' bytes. `SafeTensors::deserialize` can overflow when it adds up a damaged layout.
fn split<'a>(bytes: &'a [u8], file: &str) -> Result<(Metadata, &'a [u8])> {
    let parts = bytes.split_first_chunk::<8>().and_then(|(length, rest)| {
        let length = u64::from_le_bytes(*length);
        if length > MAX_HEADER_BYTES { None } else { rest.split_at_checked(length as usize) }
    });
    let (layout, data) =
        parts.ok_or_else(|| unusable(file, "it is cut short, or is not a safetensors file"))?;
    let layout: Metadata = serde_json::from_slice(layout)
        .map_err(|cause| unusable(file, format!("its header is damaged ({cause})")))?;
    if layout.data_len() != data.len() {
        return Err(unusable(
            file,
            format!("it has {} bytes of values in place of {}", data.len(), layout.data_len()),
        ));
    }
    Ok((layout, data))
}

/// The format is looked at first, since a newer header may not read as this one.
fn header(layout: &Metadata, file: &str) -> Result<Header> {
    let Some(text) = layout.metadata().as_ref().and_then(|metadata| metadata.get(METADATA_KEY)) else {
        return Ok(Header::default());
    };
    let damaged = |cause: serde_json::Error| unusable(file, format!("its metadata are damaged ({cause})"));
    let header: serde_json::Value = serde_json::from_str(text).map_err(damaged)?;
    match header["format"].as_u64() {
        Some(FORMAT) => serde_json::from_value(header).map_err(damaged),
        Some(newer) if newer > FORMAT => {
            fail!(Checkpoint, "{file} has format {newer}, from a newer vmpf: this one reads format {FORMAT}")
        }
        _ => Err(unusable(file, "its metadata have no format version")),
    }
}

fn numbers(info: &TensorInfo, data: &[u8]) -> std::result::Result<Vec<f64>, String> {
    let bytes = data.get(info.data_offsets.0..info.data_offsets.1).ok_or("lies outside the file")?;
    if info.shape.len() > MAX_AXES {
        return Err(format!("has more than {MAX_AXES} axes"));
    }
    if !(1..=MAX_PARAMETER_VALUES * size_of::<f64>()).contains(&bytes.len()) {
        return Err(format!("must have from 1 to {MAX_PARAMETER_VALUES} values"));
    }
    let values: Vec<f64> = match info.dtype {
        Dtype::F64 => bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect(),
        Dtype::F32 => bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes).into()).collect(),
        other => return Err(format!("is of type {other}, not F32 or F64")),
    };
    if values.iter().all(|value| value.is_finite()) {
        Ok(values)
    } else {
        Err("has a value that is not finite".into())
    }
}

/// A shape and its values.
struct Tensor<'a>(Vec<usize>, &'a [f64]);

impl View for Tensor<'_> {
    fn dtype(&self) -> Dtype {
        Dtype::F64
    }

    fn shape(&self) -> &[usize] {
        &self.0
    }

    fn data(&self) -> Cow<'_, [u8]> {
        self.1.iter().flat_map(|value| value.to_le_bytes()).collect()
    }

    fn data_len(&self) -> usize {
        size_of_val(self.1)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::tests::seeded;

    const VERSION_1: &[u8] = include_bytes!("../../tests/fixtures/checkpoint-v1.safetensors");

    fn file(header: &str, data: &[u8]) -> Result<Params> {
        Params::from_bytes(&[&(header.len() as u64).to_le_bytes(), header.as_bytes(), data].concat(), "file")
    }

    #[test]
    fn saved_parameters_come_back_in_order_and_another_reader_sees_them() {
        let params = Params::from_bytes(VERSION_1, "file").unwrap();
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("params.safetensors");
        params.save(&path).unwrap();
        assert_eq!(Params::from_file(&path).unwrap(), params);
        let bytes = std::fs::read(path).unwrap();
        let tensor = safetensors::SafeTensors::deserialize(&bytes).unwrap().tensor("held").unwrap();
        assert_eq!((tensor.shape(), tensor.data()), (&[][..], &7.0_f64.to_le_bytes()[..]));
    }

    #[test]
    fn plain_safetensors_are_read() {
        let data = [1.5_f32, -2.0].map(f32::to_le_bytes).concat();
        let params = file(r#"{"m":{"dtype":"F32","shape":[2,1],"data_offsets":[0,8]}}"#, &data).unwrap();
        assert_eq!(serde_json::to_string(&params).unwrap(), r#"{"m":[[1.5],[-2.0]]}"#);
    }

    #[test]
    fn unusable_files_are_refused_with_the_reason() {
        let tensor = |dtype, shape, end| {
            format!(r#"{{"m":{{"dtype":"{dtype}","shape":{shape},"data_offsets":[0,{end}]}}}}"#)
        };
        let size = (1_u64 << 61) - 1;
        let vast = (0..8).map(|at| {
            format!(
                r#""{at}":{{"dtype":"U8","shape":[{size}],"data_offsets":[{},{}]}}"#,
                at * size,
                (at + 1) * size
            )
        });
        for (header, data, expected) in [
            (
                r#"{"__metadata__":{"vmpf":"{\"format\":2,\"fixed\":0}"}}"#.to_owned(),
                &[][..],
                "from a newer vmpf",
            ),
            (r#"{"__metadata__":{"vmpf":"{\"format\":1,\"parameters\":[\"q\"]}"}}"#.to_owned(), &[], "`q`"),
            (tensor("I64", "[]", 8), &[0; 8], "`m` is of type I64"),
            (tensor("F64", "[]", 8), &[0xff; 8], "`m` has a value that is not finite"),
            (tensor("F64", "[3]", 8), &[0; 8], "header is damaged"),
            (tensor("F64", "[0,99999999999]", 0), &[], "from 1 to"),
            (format!("{{{}}}", vast.collect::<Vec<_>>().join(",")), &[], "0 bytes of values"),
        ] {
            let error = file(&header, data).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Checkpoint);
            assert!(error.to_string().contains(expected), "{error}");
        }
        assert!((0..VERSION_1.len()).all(|length| Params::from_bytes(&VERSION_1[..length], "file").is_err()));
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn a_damaged_file_is_refused_or_whole(at in 0..VERSION_1.len(), byte in prop_oneof![b'0'..=b'9', any::<u8>()]) {
            let mut bytes = VERSION_1.to_vec();
            bytes[at] = byte;
            match Params::from_bytes(&bytes, "file") {
                Ok(params) => prop_assert!(params.iter().all(|p| p.values.len() == p.shape.iter().product::<usize>())),
                Err(error) => prop_assert_eq!(error.kind(), ErrorKind::Checkpoint),
            }
        }
    }
}
