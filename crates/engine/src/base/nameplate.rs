//! The model and serial number of a drive, by which its owner finds it. They come from what the system has noted, so asking
//! wakes no drive.

use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};

use super::disks::Disks;
use super::names::printable;

/// Every root has these texts.
const MAX_CHARACTERS: usize = 64;
/// A SCSI drive's page 0x80 has its serial number after so many bytes.
const PAGE_HEADER: usize = 4;

/// Each text is empty if it is not known. Those of several drives are joined by commas.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Nameplate {
    pub model: String,
    pub serial: String,
}

fn tidied(bytes: &[u8]) -> Option<String> {
    let words = bytes.split(|byte| !byte.is_ascii_graphic()).filter(|word| !word.is_empty());
    Some(words.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")).filter(|text| !text.is_empty())
}

/// The model and the serial number of the drive whose entry in sysfs is `disk`.
fn read(disk: &Path, udev: &Path) -> [Option<String>; 2] {
    let attribute = |name: &str, skip: usize| tidied(std::fs::read(disk.join(name)).ok()?.get(skip..)?);
    // udev has the whole model of a SATA drive, and sees through most USB adapters.
    let noted = attribute("dev", 0).and_then(|number| std::fs::read(udev.join(format!("b{number}"))).ok());
    let property =
        |start: &[u8]| tidied(noted.as_ref()?.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(start))?);
    let model = property(b"E:ID_MODEL=").map(|model| model.replace('_', " "));
    let serial = property(b"E:ID_SERIAL_SHORT=")
        .or_else(|| attribute("device/serial", 0))
        .or_else(|| attribute("device/vpd_pg80", PAGE_HEADER))
        .or_else(|| attribute("serial", 0));
    [model.or_else(|| attribute("device/model", 0)), serial]
}

impl Nameplate {
    pub fn of(disks: &Disks) -> Nameplate {
        Nameplate::with_udev(disks, "/run/udev/data".as_ref())
    }

    /// As in "WDC WD180EDGZ, serial 3WJ4K7AB". `None` if both are empty.
    pub fn describe(model: &str, serial: &str) -> Option<String> {
        let parts = [("", model), ("serial ", serial)].into_iter().filter(|(_, text)| !text.is_empty());
        let parts: Vec<String> = parts.map(|(label, text)| format!("{label}{}", printable(text))).collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }

    fn with_udev(disks: &Disks, udev: &Path) -> Nameplate {
        let all: Vec<_> = disks.iter().filter(|disk| disk.is_absolute()).map(|disk| read(disk, udev)).collect();
        let [model, serial] = [0, 1].map(|field| {
            let texts: Vec<&str> = all.iter().filter_map(|fields| fields[field].as_deref()).collect();
            texts.join(", ").chars().take(MAX_CHARACTERS).collect()
        });
        Nameplate { model, serial }
    }
}

#[test]
fn a_drive_is_named_as_udev_has_it_and_else_as_the_kernel_does() {
    let top = tempfile::tempdir().unwrap();
    let files: [(&str, &[u8]); 8] = [
        ("sda/dev", b"8:0\n"),
        ("sda/device/model", b"WDC WD180EDGZ-11\n"),
        ("sda/device/vpd_pg80", b"\0\x80\0\x28    3WJ4K7AB\0"),
        ("nvme0n1/device/model", b"Some \x1bSSD     \n"),
        ("nvme0n1/device/serial", b"S5GX  \n"),
        ("vda/serial", b"guest"),
        ("loop0/dev", b"7:0\n"),
        ("udev/b8:0", b"E:ID_MODEL_ENC=x\nE:ID_MODEL=WDC_WD180EDGZ-11B2DA0\nE:ID_SERIAL_SHORT=3WJ4K7AB\n"),
    ];
    for (name, bytes) in files {
        std::fs::create_dir_all(top.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(top.path().join(name), bytes).unwrap();
    }
    let named = |disks: &[&str], udev: &str| {
        let disks = disks.iter().map(|disk| top.path().join(disk)).collect();
        let Nameplate { model, serial } = Nameplate::with_udev(&disks, &top.path().join(udev));
        [model, serial]
    };
    assert_eq!(named(&["sda"], "udev"), ["WDC WD180EDGZ-11B2DA0", "3WJ4K7AB"]);
    assert_eq!(named(&["sda"], "none"), ["WDC WD180EDGZ-11", "3WJ4K7AB"]);
    assert_eq!(named(&["nvme0n1", "vda"], "udev"), ["Some SSD", "S5GX, guest"]);
    assert_eq!(named(&["loop0"], "udev"), ["", ""]);
}
