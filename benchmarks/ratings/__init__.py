"""The score against viewers, beside VMAF and SSIM."""
